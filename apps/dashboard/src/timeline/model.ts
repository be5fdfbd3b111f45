import type { Backup, Cluster } from '../api/client';

export interface Span {
  readonly from: number;
  readonly to: number;
}

/** The whole second within a window that is nearest to a time. A window that has none gives its end. */
export function secondWithin({ from, to }: Span, time: number): number {
  const second = Math.max(Math.ceil(from / 1000), Math.floor(Math.min(time, to) / 1000)) * 1000;
  return Math.min(second, to);
}

/** One timeline of the picture. */
export interface Lane {
  readonly timeline: number;
  readonly windows: readonly Span[];
  readonly gaps: readonly Span[];
  readonly backups: readonly Backup[];
  /** Where it left its parent. The time is an estimate, since a history file holds only the LSN. */
  readonly fork: { readonly parent: number; readonly time: number } | undefined;
  /** Of the living history: when it went on in each timeline. */
  readonly switches?: ReadonlyArray<{ readonly timeline: number; readonly time: number }>;
}

/** The timeline that the cluster went on in. An agent of the first release does not say. */
export function livingOf(
  timelines: Cluster['timelines'],
): Cluster['timelines'][number] | undefined {
  return timelines.find(({ living }) => living) ?? timelines.at(-1);
}

/** The moment whose state a backup holds. */
export function momentOf({ combinedFrom, endedAt, startedAt }: Backup): number {
  return Date.parse(combinedFrom?.startedAt ?? endedAt ?? startedAt);
}

/** A validated synthetic FULL stands in for the backup that it was made from. */
export function parentsOf(backups: readonly Backup[]): Map<Backup, Backup | undefined> {
  const byId = new Map(backups.map((backup) => [backup.id, backup]));
  for (const backup of backups) {
    if (backup.combinedFrom && backup.status === 'OK') byId.set(backup.combinedFrom.id, backup);
  }
  return new Map(backups.map((backup) => [backup, byId.get(backup.parentId ?? '')]));
}

/** What a backup needs, nearest first, and what needs it. */
export function relativesOf(
  chosen: Backup,
  backups: readonly Backup[],
): { needs: Backup[]; neededBy: Backup[] } {
  const parents = parentsOf(
    backups.filter((backup) => backup.status !== 'ERROR' || backup === chosen),
  );
  const ancestorsOf = (backup: Backup): Backup[] => {
    const found = new Set<Backup>();
    for (let next = parents.get(backup); next && !found.has(next); next = parents.get(next)) {
      found.add(next);
    }
    return [...found];
  };
  return {
    needs: ancestorsOf(chosen),
    neededBy: backups.filter((backup) => ancestorsOf(backup).includes(chosen)),
  };
}

function positionOf(lsn: string): number {
  const [high = 0, low = 0] = lsn.split('/').map((half) => parseInt(half, 16));
  return high * 2 ** 32 + low;
}

export function lanesOf(
  { timelines }: Pick<Cluster, 'timelines'>,
  backups: readonly Backup[],
  now: number,
): Lane[] {
  const numbers = new Set([...timelines, ...backups].flatMap(({ timeline }) => timeline ?? []));
  return [...numbers]
    .sort((a, b) => a - b)
    .map((timeline) => {
      const {
        windows = [],
        gaps = [],
        parent = null,
      } = timelines.find((one) => one.timeline === timeline) ?? {};
      const spans = windows.map(({ from, to }) => ({
        from: Date.parse(from.time),
        to: Math.max(Date.parse(from.time), Date.parse(to.time)),
      }));

      const breaks = [...new Set(gaps.map(({ windowsBefore }) => windowsBefore))].flatMap(
        (count) => {
          const from = spans[count - 1]?.to;
          return from === undefined ? [] : { from, to: spans[count]?.from ?? now };
        },
      );

      const known = [
        ...backups
          .filter(
            ({ timeline: own, mode, stopLsn }) =>
              own === parent?.timeline && mode !== 'archive' && stopLsn,
          )
          .map((backup) => ({ lsn: backup.stopLsn!, time: momentOf(backup) })),
        ...(timelines.find((one) => one.timeline === parent?.timeline)?.windows ?? []).map(
          ({ to }) => ({ lsn: to.lsn, time: Date.parse(to.time) }),
        ),
      ];
      const time = parent ? timeAt(parent.lsn, known) : undefined;
      return {
        timeline,
        windows: spans,
        gaps: breaks,
        backups: backups
          .filter((backup) => backup.timeline === timeline)
          .sort((a, b) => momentOf(a) - momentOf(b)),
        fork: parent && time !== undefined ? { parent: parent.timeline, time } : undefined,
      };
    });
}

function timeAt(
  lsn: string,
  known: ReadonlyArray<{ lsn: string; time: number }>,
): number | undefined {
  const points = known
    .map((point) => ({ at: positionOf(point.lsn), time: point.time }))
    .sort((a, b) => a.at - b.at);
  const at = positionOf(lsn);
  const before = points.findLast((point) => point.at <= at);
  const after = points.find((point) => point.at > at);
  if (!before || !after) return (before ?? after)?.time;
  return before.time + ((after.time - before.time) * (at - before.at)) / (after.at - before.at);
}

/** The lanes with the living history as one, and the branches that it has left. */
export function foldLanes(
  { timelines }: Pick<Cluster, 'timelines'>,
  lanes: readonly Lane[],
): { living: Lane; abandoned: Lane[] } | undefined {
  const tip =
    lanes.find(({ timeline }) => timeline === livingOf(timelines)?.timeline) ?? lanes.at(-1);
  if (!tip) return undefined;

  // For each timeline of the living history, the position at which it was left.
  const leftAt = new Map([[tip.timeline, Infinity]]);
  for (const [timeline, until] of leftAt) {
    const parent = timelines.find((one) => one.timeline === timeline)?.parent;
    if (parent) leftAt.set(parent.timeline, Math.min(until, positionOf(parent.lsn)));
  }
  const isLiving = ({ timeline, stopLsn }: Backup): boolean =>
    (stopLsn ? positionOf(stopLsn) : 0) <= (leftAt.get(timeline ?? 0) ?? -1);
  const goesFurther = ({ timeline, backups }: Lane): boolean => {
    const end = timelines.find((one) => one.timeline === timeline)?.windows.at(-1)?.to.lsn;
    return backups.length > 0 || positionOf(end ?? '0/0') > (leftAt.get(timeline) ?? -1);
  };

  const own = lanes.filter(({ timeline }) => leftAt.has(timeline));
  return {
    living: {
      ...tip,
      backups: own
        .flatMap(({ backups }) => backups.filter(isLiving))
        .sort((a, b) => momentOf(a) - momentOf(b)),
      fork: undefined,
      switches: own.flatMap(({ timeline, fork }) => (fork ? { timeline, time: fork.time } : [])),
    },
    abandoned: lanes
      .filter((lane) => lane !== tip)
      .map((lane) => ({ ...lane, backups: lane.backups.filter((backup) => !isLiving(backup)) }))
      .filter(goesFurther),
  };
}
