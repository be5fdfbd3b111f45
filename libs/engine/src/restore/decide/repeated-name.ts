import { restoreCandidates } from '#catalog/restore-candidates';
import { unlessCorrupt } from '#common/errors';
import { MIB } from '#common/units';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import type { History } from '#postgres/wal/timeline';
import { formatTimestamp } from '#postgres/wal/timestamp';

import type { Operation } from '../../operation.js';
import { followWal } from '../../wal/follow-wal.js';
import type { RestorePoint } from '../../wal/scan-segments.task.js';
import type { Route, RouteQuestion } from './route/route.js';

/** How much WAL before the route's backup is searched. A restore must not wait for all that is kept. */
const LOOK_BACK = BigInt(1024 * MIB);

/** A script may make one every minute. */
const MAX_LISTED = 10;

/**
 * Says so when several restore points have the target's name. The server stops at the first after
 * its backup, which may be neither the first nor the last. `history` leads through the route's own.
 */
export async function repeatedNameWarning(
  op: Operation,
  { request, catalog, inventory }: RouteQuestion,
  { chain, replay }: Route,
  history: History,
): Promise<string | undefined> {
  const { point } = request.target;
  if (point.kind !== 'name') return undefined;

  const end = { kind: 'end' } as const;
  const tips = [...restoreCandidates(catalog, history, end, Date.now())]
    .flatMap((candidate) => candidate.chain?.[0] ?? [])
    .toReversed();
  const reachableFrom = tips[0]?.wal.stop ?? chain[0]!.wal.stop;
  const horizon = chain[0]!.wal.start - LOOK_BACK;
  const first = horizon > reachableFrom ? horizon : reachableFrom;

  // Each backup begins a stretch of its own, so that a gap hides only the rest of one stretch.
  const starts = [...new Set([first, ...tips.map(({ wal }) => wal.stop)])].filter(
    (lsn) => lsn >= first,
  );
  const files = inventory.filesAlong(history);
  const found = new Map<Lsn, RestorePoint>();
  for (const [i, from] of starts.entries()) {
    const scan = { files, history, from, point: end, until: starts[i + 1] ?? null };
    const stretch = await unlessCorrupt(followWal(op, { ...scan, listedName: point.name }));
    for (const one of stretch?.restorePoints ?? []) found.set(one.lsn, one);
  }
  return describeRepeats(point.name, [...found.values()], replay.last!.lsn);
}

/** `points` are in the WAL's order, and the restore stops at the one at `chosen`. */
export function describeRepeats(
  name: string,
  points: readonly RestorePoint[],
  chosen: Lsn,
): string | undefined {
  const others = points.filter(({ lsn }) => lsn !== chosen);
  if (others.length === 0) return undefined;

  const place = ({ lsn, time }: RestorePoint): string =>
    `${formatLsn(lsn)} (${formatTimestamp(time)})`;
  const own = points.find(({ lsn }) => lsn === chosen);
  const latest = others.at(-1)!;
  const unlisted = others.length - MAX_LISTED;
  return (
    `${others.length + 1} restore points are named "${name}". This restore stops at ${own ? place(own) : formatLsn(chosen)}, which is ${latest.lsn > chosen ? 'NOT ' : ''}the latest. ` +
    `The name is also at ${others.slice(-MAX_LISTED).map(place).join(', ')}${unlisted > 0 ? `, and at ${unlisted} earlier places` : ''}. ` +
    `For one of those give its LSN in place of the name, as in --recovery-target-lsn ${formatLsn(latest.lsn)}.`
  );
}
