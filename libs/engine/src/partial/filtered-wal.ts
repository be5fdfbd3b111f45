import { rm, stat, symlink } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists, makeDirectory } from '#common/files';
import { tablespaceFolder } from '#postgres/cluster/control-file';
import { segmentNumberOf } from '#postgres/wal/wal-name';

import { trackProgress, type Operation } from '../operation.js';
import type { FileAccess } from '../restore/build/file-access.js';
import { placeForkStubs } from '../restore/build/supply-wal.js';
import type { RestorePlan } from '../restore/decide/plan.js';
import { GATHERED } from '../restore/decide/tablespaces.js';
import { readWalSource } from '../wal/wal-source.js';
import { writeCompressed } from './filter-segments.task.js';
import type { Selection } from './selection.js';

const FOLDER = 'pgmuster_wal';
const MAX_RUN = 32;
export const FETCH_FILTERED = `test -f ${FOLDER}/%f.gz && gzip -dc ${FOLDER}/%f.gz > %p`;

/** Puts the plan's WAL, less that of the relations left out, into the data directory. Returns the restore_command. */
export async function supplyFilteredWal(
  op: Operation,
  plan: RestorePlan,
  selection: Selection,
  access: FileAccess,
): Promise<string> {
  const { repository, pool } = op;
  const { walSegmentSize } = repository.cluster;
  const { pgdata } = plan.destination;
  const { segments } = plan.replay;
  const target = { folder: join(pgdata, FOLDER), owner: access.owner };
  await makeDirectory(target.folder, 0o700, access.owner);

  for (const source of plan.inventory.historyFiles()) {
    await writeCompressed(target, source.name, (await readWalSource(repository, source)).bytes);
  }
  await placeForkStubs(op, plan, (source) => source, access);

  const first = segmentNumberOf(plan.chain[0]!.wal.start, walSegmentSize);
  const size = Math.min(MAX_RUN, Math.ceil(segments.length / pool.size));
  const starts = Array.from({ length: Math.ceil(segments.length / size) }, (_, i) => i * size);
  const advance = trackProgress(op, 'filter WAL', segments.length * walSegmentSize);
  const created = await pool.map(starts, op.signal, async (start) => {
    const from = Math.min(start, 1);
    const sources = segments.slice(start - from, start + size + 1);
    const run = { sources, first: first + start - from, from, to: from + size };
    const tablespaces = await pool.run('filterSegments', { ...target, ...run, selection });
    advance(Math.min(size, segments.length - start) * walSegmentSize);
    return tablespaces;
  });

  for (const oid of new Set(created.flat())) {
    const link = join(pgdata, 'pg_tblspc', String(oid));
    const location = join(pgdata, GATHERED, String(oid));
    if (await ifExists(stat(link))) continue;
    await makeDirectory(join(location, tablespaceFolder(repository.cluster)), 0o700, access.owner);
    await symlink(location, link);
  }
  return FETCH_FILTERED;
}

export function filteredSegment(pgdata: string, name: string): string {
  return join(pgdata, FOLDER, `${name}.gz`);
}

export function removeFilteredWal(pgdata: string): Promise<void> {
  return rm(join(pgdata, FOLDER), { recursive: true, force: true });
}
