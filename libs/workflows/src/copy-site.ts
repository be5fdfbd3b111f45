import * as v from 'valibot';

import { NAME_PATTERN } from './names.js';

/** What a refresh has made of a named copy. */
export const RefreshSchema = v.object({
  workflowId: v.pipe(v.string(), v.uuid()),
  refreshedAt: v.pipe(v.string(), v.isoTimestamp()),
  /** The last commit of the cluster that it has, if the replayed WAL had one. */
  lastCommit: v.nullable(v.string()),
  /** As it was restored. */
  bytes: v.number(),
  /** Whether a script ran on it before it opened. */
  ranScript: v.boolean(),
});
export type Refresh = v.InferOutput<typeof RefreshSchema>;

/** A copy that the agent's file names, and that refreshes replace. */
const NamedCopySchema = v.object({
  name: v.pipe(v.string(), v.regex(NAME_PATTERN)),
  directory: v.string(),
  port: v.number(),
  running: v.boolean(),
  /** Why the agent cannot keep it running. */
  problem: v.nullable(v.string()),
  /** The refresh that it is from. Null before the first. */
  current: v.nullable(RefreshSchema),
});
export type NamedCopy = v.InferOutput<typeof NamedCopySchema>;

/** What an agent's file says on copies of a cluster. */
export const CopySiteSchema = v.object({
  restoreRoots: v.array(v.string()),
  named: v.array(NamedCopySchema),
});
export type CopySite = v.InferOutput<typeof CopySiteSchema>;
