import { MIB } from '#common/units';
import { segmentOnPath } from '#postgres/wal/timeline';

import type { Operation } from '../../operation.js';
import { MAX_RECORD_SPAN } from '../../wal/follow-wal.js';
import type { RelationChanges, RelationScan } from './scan-relations.task.js';
import type { ServerWal } from './server-wal.js';

const RUN_BYTES = 64 * MIB;

/**
 * Reads the server's WAL in a range, as far as it goes. Finished segments are read from the
 * repository, and are stored first if it lacks them. `reached` says how far nothing was missed.
 */
export async function scanWal(
  op: Operation,
  wal: ServerWal,
  { from, to, watched }: Pick<RelationScan, 'from' | 'to' | 'watched'>,
): Promise<RelationChanges> {
  const { segmentSize } = wal;
  const end = await wal.end();
  const first = wal.numberAt(from);
  const finished = wal.numberAt(end.position);
  await wal.storeMissing(end, first, finished);

  const sources: Array<RelationScan['sources'][number]> = [];
  for (let number = first; number < finished; number++) {
    sources.push({ name: segmentOnPath(end.history, number, segmentSize), origin: 'archived' });
  }
  const rest = end.position % segmentSize;
  if (rest > 0 && first <= finished) sources.push((await wal.fetch(end, finished, rest)).bytes);

  const count = Math.ceil(RUN_BYTES / segmentSize);
  const needed = Math.min(sources.length, Math.ceil(to / segmentSize) - first);
  const starts = Array.from({ length: Math.ceil(needed / count) }, (_, i) => i * count);
  const runs = await op.pool.map(starts, op.signal, (at) =>
    op.pool.run('scanRelations', {
      sources: sources.slice(at, at + count + Math.ceil(MAX_RECORD_SPAN / segmentSize) + 1),
      first: first + at,
      count,
      from,
      to,
      watched,
    }),
  );

  const last = runs.find(({ reached }, i) => reached < (first + (i + 1) * count) * segmentSize);
  return {
    truncated: new Set(runs.flatMap(({ truncated }) => [...truncated])),
    changed: new Set(runs.flatMap(({ changed }) => [...changed])),
    reached: Math.max(from, (last ?? runs.at(-1))?.reached ?? from),
  };
}
