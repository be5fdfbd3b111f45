import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';

import * as v from 'valibot';

import { hasContent } from '#catalog/backup-record';
import { Catalog } from '#catalog/catalog';
import { isBeyond, isSamePlace, type Place } from '#catalog/journal';
import { hasErrno, isUnwritable } from '#common/errors';
import { handOverTo, ifExists, replaceFile, type Owner } from '#common/files';
import { CONTROL_FILE, currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { LSN_PATTERN, parseLsn } from '#postgres/wal/lsn';

import { HELD_BACK_CONTROL_FILE, RESTORE_MARKER } from './own-files.js';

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
  /** It was made as one, and has been backed up since, into whichever repository. */
  wasCopy: v.optional(v.boolean()),
  requestId: v.nullable(v.string()),
  /** Where the recovery is to end. */
  landing: v.optional(LandingSchema),
  /** The recovery was seen to end somewhere other than its target. */
  failed: v.optional(v.boolean()),
  /** Where the backups had come to at the restore. Versions up to 0.2.0 wrote none. */
  marks: v.optional(v.array(v.tuple([v.number(), LsnText]))),
});

export type RestoreMarker = v.InferOutput<typeof MarkerSchema>;

/** What the last restore has noted in a directory. A damaged note counts as none. */
export async function readMarker(pgdata: string): Promise<RestoreMarker | undefined> {
  const text = await readFile(join(pgdata, RESTORE_MARKER), 'utf8').catch((error: unknown) => {
    if (!hasErrno(error, 'ENOENT', 'ENOTDIR')) throw error;
  });
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), MarkerSchema), text);
  if (!parsed.success) return undefined;

  const has = async (name: string): Promise<boolean> =>
    (await ifExists(stat(join(pgdata, name)))) !== undefined;
  const marker = parsed.output;
  // The one step that finishes a restore is to put pg_control in its place.
  if (!(await has(CONTROL_FILE))) {
    return { ...marker, finished: marker.finished && !(await has(HELD_BACK_CONTROL_FILE)) };
  }
  if (marker.finished) return marker;

  // A restore was killed before it took pg_control away, and so has changed nothing. Only versions
  // up to 0.2.0 could also be killed after they had put it back.
  const control = await readControlFile(pgdata).catch(() => undefined);
  const hasOpened = control && currentTimeline(control) > (marker.landing?.known ?? Infinity);
  const isRestored = !marker.marks && (hasOpened || (await has('backup_label')));
  return isRestored ? { ...marker, finished: true } : undefined;
}

/** Whether this catalog has a backup of what the restore made. */
export function isBackedUpSince(
  marker: RestoreMarker,
  place: Place,
  { backups }: Catalog,
): boolean {
  const marks = marker.marks?.map(([timeline, stop]) => [timeline, parseLsn(stop)] as const);
  return backups
    .filter(hasContent)
    .filter(({ content }) => isSamePlace(content.source, place))
    .some(
      (backup) =>
        backup.wal.timeline > (marker.landing?.known ?? 0) || (marks && isBeyond(backup, marks)),
    );
}

/**
 * A copy that is backed up is the cluster from then on. The marker says so to whatever has no
 * catalog at hand, or has another repository's. A backup that may only read the directory goes on.
 */
export async function noteBackedUp(pgdata: string): Promise<void> {
  try {
    const marker = await readMarker(pgdata);
    if (marker?.copy) {
      await writeMarker(
        pgdata,
        { ...marker, copy: false, wasCopy: true },
        handOverTo(await stat(pgdata)),
      );
    }
  } catch (error) {
    if (!isUnwritable(error)) throw error;
  }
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
