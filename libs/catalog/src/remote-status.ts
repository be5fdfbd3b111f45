import * as v from 'valibot';

/** A server that is `refusing` runs, and does not let the agent in. */
export const REMOTE_STATES = ['primary', 'standby', 'down', 'refusing', 'other cluster'] as const;

/** Why none of a list's servers is used. */
export const REMOTE_LACKS = ['no primary', 'two primaries'] as const;

const RemoteServerSchema = v.object({
  /** HOST:PORT, as the agent's file has it. */
  address: v.string(),
  state: v.picklist(REMOTE_STATES),
  timeline: v.nullable(v.number()),
  /** Why it does not answer, or why a standby is none to back up from. */
  problem: v.nullable(v.string()),
});

/** What a backup host sees of a cluster that it reaches only by its connection. */
export const RemoteStatusSchema = v.object({
  /** In the order of the list. Empty until they have been asked. */
  servers: v.array(RemoteServerSchema),
  lack: v.nullable(
    v.object({ kind: v.picklist(REMOTE_LACKS), message: v.string(), hint: v.string() }),
  ),
});

export type RemoteServerStatus = v.InferOutput<typeof RemoteServerSchema>;
export type RemoteStatus = v.InferOutput<typeof RemoteStatusSchema>;

/** For the API and the agent alike. */
export const NO_RESTORE_IN_PLACE =
  'Give `pgdata` for a copy on the backup host, or bring rows back with a rescue or a revert. To replace the cluster itself, run "pgmuster restore" on the backup host, and move the directory over: docs/backup-host.md shows how.';
