import * as v from 'valibot';

const Time = v.pipe(v.string(), v.isoTimestamp());

/** How a mirror is doing, by the agent that has it in its file. */
export const MirrorStatusSchema = v.object({
  name: v.string(),
  /** When it was last seen to have all the repository's WAL. Null if not since `watchedSince`. */
  caughtUpAt: v.nullable(Time),
  watchedSince: Time,
  /** The newest backup that it has. */
  lastBackupId: v.nullable(v.string()),
  problem: v.nullable(v.string()),
});

export type MirrorStatus = v.InferOutput<typeof MirrorStatusSchema>;

/** How far a mirror is behind its repository. */
export interface MirrorLag extends Omit<MirrorStatus, 'watchedSince'> {
  readonly agent: string;
  readonly walLagSeconds: number;
  /** How long the oldest backup that it lacks has waited. */
  readonly backupLagSeconds: number;
}

export interface ReportedMirror extends MirrorStatus {
  readonly agent: string;
  /** When the first backup after its last one ended. */
  readonly waitingSince: string | null;
}

/** Of several agents that have one mirror, the one that has last reached it speaks. */
export function mirrorLags(reports: readonly ReportedMirror[], now: number): MirrorLag[] {
  const secondsSince = (time: string): number =>
    Math.max(0, Math.round((now - Date.parse(time)) / 1000));
  const latestLast = reports.toSorted((a, b) =>
    (a.caughtUpAt ?? '').localeCompare(b.caughtUpAt ?? ''),
  );
  return [...new Map(latestLast.map((report) => [report.name, report])).values()]
    .sort((a, b) => a.name.localeCompare(b.name))
    .map(({ watchedSince, waitingSince, ...rest }) => ({
      ...rest,
      walLagSeconds: secondsSince(rest.caughtUpAt ?? watchedSince),
      backupLagSeconds: waitingSince === null ? 0 : secondsSince(waitingSince),
    }));
}
