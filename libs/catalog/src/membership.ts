import * as v from 'valibot';

/** Which of a cluster's servers a FULL or an INCR reads its files from. */
export const BACKUP_SOURCES = ['primary', 'standby', 'prefer-standby'] as const;
export type BackupFrom = (typeof BACKUP_SOURCES)[number];

export const StandbyStatusSchema = v.object({
  /** Why it is no standby to back up from, as a clause that begins with "it". */
  problem: v.nullable(v.string()),
  /** How much of the primary's WAL it has yet to replay. */
  lagBytes: v.nullable(v.number()),
});

export type StandbyStatus = v.InferOutput<typeof StandbyStatusSchema>;

/** What an agent has from its server's Patroni. With a `problem`, it has nothing. */
export const PatroniStatusSchema = v.object({
  problem: v.nullable(v.string()),
  member: v.nullable(v.string()),
  leader: v.nullable(v.string()),
  members: v.array(v.string()),
  paused: v.boolean(),
  /** The restore that has paused the cluster and not finished, and the member that it restores. */
  restore: v.nullable(v.object({ workflow: v.string(), member: v.string() })),
});

export type PatroniStatus = v.InferOutput<typeof PatroniStatusSchema>;
