import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';

import * as v from 'valibot';

import { ifExists, replaceFile, type Owner } from '#common/files';
import { LSN_PATTERN } from '#postgres/wal/lsn';

import { RESTORE_MARKER } from './own-files.js';

const LsnText = v.pipe(v.string(), v.regex(LSN_PATTERN));

const LandingSchema = v.object({
  timeline: v.number(),
  /** The highest timeline that there was, so that the one which the server begins is known. */
  known: v.number(),
  from: LsnText,
  /** Null when more WAL may come, and be replayed too. */
  to: v.nullable(LsnText),
  /** The times that the server may give for its last commit. Null when any will do. */
  lastCommits: v.nullable(v.array(v.string())),
});

export type PlannedLanding = v.InferOutput<typeof LandingSchema>;

const MarkerSchema = v.object({
  finished: v.boolean(),
  /** The living timeline at the time, if the directory was the cluster's own. */
  formerTimeline: v.nullable(v.number()),
  /** Otherwise, the timeline that its cluster was on, for a second try with --trust-destination. */
  foreignTimeline: v.optional(v.number()),
  /** The tablespace folders that belong to this directory, whether linked yet or not. */
  tablespaceFolders: v.array(v.string()),
  /** The directory was made as a copy, whose own WAL nobody needs. */
  copy: v.boolean(),
  requestId: v.nullable(v.string()),
  /** Where the recovery is to end. */
  landing: v.optional(LandingSchema),
  /** The recovery was seen to end somewhere other than its target. */
  failed: v.optional(v.boolean()),
});

export type RestoreMarker = v.InferOutput<typeof MarkerSchema>;

export async function readMarker(pgdata: string): Promise<RestoreMarker | undefined> {
  const text = await ifExists(readFile(join(pgdata, RESTORE_MARKER), 'utf8'));
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), MarkerSchema), text);
  return parsed.success ? parsed.output : undefined;
}

export function writeMarker(
  pgdata: string,
  marker: RestoreMarker,
  owner: Owner | undefined,
): Promise<void> {
  return replaceFile(join(pgdata, RESTORE_MARKER), `${JSON.stringify(marker)}\n`, { owner });
}

/** A repeated job must not replace a cluster that may have been in use since. */
export function isRestoredFor(
  marker: RestoreMarker | undefined,
  requestId: string | undefined,
): boolean {
  return marker !== undefined && marker.finished && marker.requestId === requestId;
}

/** Whether a restored cluster has opened, or has begun to follow its primary. */
export async function isInService(pgdata: string): Promise<boolean> {
  const waiting = await Promise.all(
    ['backup_label', 'recovery.signal'].map((name) => ifExists(stat(join(pgdata, name)))),
  );
  return (await readMarker(pgdata))?.finished !== false && !waiting.some(Boolean);
}
