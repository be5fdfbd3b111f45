import * as v from 'valibot';

import { StreamStatusSchema } from './stream-status.js';

const time = v.nullable(v.string());

/** How a cluster's WAL archiving is doing, as its agent sees it. */
export const ArchiverStatusSchema = v.object({
  /** Files that wait for the archiver. */
  backlog: v.number(),
  /** How long the oldest of them has waited. */
  lagSeconds: v.number(),
  lastArchived: v.nullable(v.string()),
  lastArchivedAt: time,
  lastArchivedAgeSeconds: v.nullable(v.number()),
  failedCount: v.nullable(v.number()),
  lastFailed: v.nullable(v.string()),
  lastFailedAt: time,
  /** Whether its latest attempt failed. */
  failing: v.boolean(),
  /** The archiver's own words, when it is failing and they can be found. */
  error: v.nullable(v.string()),
  /** Why the agent's archive job, or its look at the server, failed last time. */
  jobError: v.nullable(v.string()),
  /** Null without a stream. An agent of the first release does not say. */
  stream: v.optional(v.nullable(StreamStatusSchema)),
});

export type ArchiverStatus = v.InferOutput<typeof ArchiverStatusSchema>;
