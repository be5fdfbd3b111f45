import * as v from 'valibot';

import { RefreshSchema } from '#catalog/refresh';

import { NAME_PATTERN } from './names.js';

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
