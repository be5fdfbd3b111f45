import * as v from 'valibot';

/** What a refresh has made of a named copy. */
export const RefreshSchema = v.object({
  workflowId: v.pipe(v.string(), v.uuid()),
  refreshedAt: v.pipe(v.string(), v.isoTimestamp()),
  /** The last commit of the cluster that it has, if the replayed WAL had one. */
  lastCommit: v.nullable(v.string()),
  /** As it was restored. */
  bytes: v.number(),
  port: v.number(),
  /** Whether a script ran on it before it opened. */
  ranScript: v.boolean(),
});
export type Refresh = v.InferOutput<typeof RefreshSchema>;
