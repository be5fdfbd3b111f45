import { readFile, stat } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';

import * as v from 'valibot';

import { PgmusterError, hasErrno } from '#common/errors';
import { ifExists, isWithin, replaceFile, runningAsRoot } from '#common/files';
import { formatLsn } from '#postgres/wal/lsn';
import { Count, StoredLsn } from '#repository/document';

/**
 * The folder in which a restore keeps the old cluster. It lies inside what it
 * replaces, which may be a mount point. PostgreSQL's and all backup tools pass over its prefix.
 */
export const WORK_FOLDER = 'pgsql_tmp.pgmuster';

/** An undo empties and removes what these name, so one must never depend on the working directory. */
const Path = v.pipe(v.string(), v.startsWith('/'));
const Time = v.pipe(
  Count,
  v.check((time) => !Number.isNaN(new Date(time).getTime())),
);
const Access = v.object({ mode: v.number(), uid: v.number(), gid: v.number() });

const KeptStateSchema = v.object({
  /**
   * - "building": the old cluster is in its place, and whole.
   * - "moving": it is partly in its place and partly in the work folders, and nothing else is there.
   * - "swapping": it is in the work folders, and what is in its place is of no use.
   * - "kept": it is in the work folders, and the restored cluster is in its place.
   * - "discarding": it is being removed.
   */
  phase: v.picklist(['building', 'moving', 'swapping', 'kept', 'discarding']),
  pgdata: Path,
  since: Time,
  bytes: v.number(),
  /** The living timeline at the restore; null if the directory was not the cluster's own. */
  living: v.nullable(v.number()),
  /** The highest timeline that there was. */
  known: v.number(),
  marks: v.array(v.tuple([v.number(), StoredLsn])),
  /** The directories whose entries are the cluster's, each with a work folder on its file system. */
  areas: v.pipe(
    v.array(
      v.object({
        directory: Path,
        work: Path,
        /** Only the restored cluster has it. */ isNew: v.optional(v.boolean()),
      }),
    ),
    v.nonEmpty(),
  ),
  /** What lies in them, and stays where it is. */
  preserved: v.array(v.string()),
  /** Directories as they were. Null for one that did not exist. */
  directories: v.array(v.object({ path: Path, access: v.nullable(Access) })),
  /** Settings files outside the areas as they were, in base64. Null for one that did not exist. */
  files: v.array(
    v.object({
      path: Path,
      was: v.nullable(v.object({ ...Access.entries, content: v.string() })),
    }),
  ),
  /** Tablespace folders that no cluster linked to, and their new names. */
  asides: v.array(v.object({ from: Path, to: Path })),
});

export type KeptState = v.InferOutput<typeof KeptStateSchema>;
export type Area = KeptState['areas'][number];

function stateFile(pgdata: string): string {
  return join(pgdata, WORK_FOLDER, 'state.json');
}

/**
 * The record follows a data directory that has been moved. One that has been copied has no kept
 * cluster, since its record leads to the original's tablespaces.
 */
export async function readKeptState(pgdata: string): Promise<KeptState | undefined> {
  const path = stateFile(pgdata);
  const text = await readFile(path, 'utf8').catch((error: unknown) => {
    if (!hasErrno(error, 'ENOENT', 'ENOTDIR')) throw error;
  });
  if (text === undefined) return undefined;

  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), KeptStateSchema), text);
  if (parsed.success) {
    const was = parsed.output.pgdata;
    if (was === pgdata) return parsed.output;
    const isCopy = await stat(join(was, 'global')).then(
      () => true,
      () => false,
    );
    return isCopy ? undefined : movedTo(parsed.output, pgdata);
  }
  throw new PgmusterError('CORRUPT_DATA', `"${path}" is damaged`, {
    facts: { path },
    hint: `The cluster that a restore replaced is in the folders named ${WORK_FOLDER}*/kept: here, in pg_wal and beside each tablespace. Move it back by hand, or remove those folders.`,
  });
}

function movedTo(state: KeptState, pgdata: string): KeptState {
  const move = (path: string): string =>
    isWithin(state.pgdata, path) ? join(pgdata, relative(state.pgdata, path)) : path;
  return {
    ...state,
    pgdata,
    areas: state.areas.map((area) => ({
      ...area,
      directory: move(area.directory),
      work: move(area.work),
    })),
    preserved: state.preserved.map(move),
    directories: state.directories.map((entry) => ({ ...entry, path: move(entry.path) })),
    files: state.files.map((entry) => ({ ...entry, path: move(entry.path) })),
    asides: state.asides.map(({ from, to }) => ({ from: move(from), to: move(to) })),
  };
}

/** In each work folder, so that one which is gone, not mounted or another restore's is noticed. */
export function stampOf({ work }: Area, { since }: KeptState): string {
  return join(work, `since-${since}`);
}

/** The work folder of a part of the old cluster that is not there, if any. */
export async function missingPart(state: KeptState): Promise<string | undefined> {
  for (const area of state.areas.filter(({ isNew }) => !isNew)) {
    if (!(await ifExists(stat(stampOf(area, state))))) return area.work;
  }
  return undefined;
}

/** Putting back some parts would start the old cluster on the new one's tablespaces or WAL, or on none. */
export async function assertWhole(state: KeptState): Promise<void> {
  const missing = state.phase === 'building' ? undefined : await missingPart(state);
  if (missing === undefined) return;

  throw new PgmusterError('NO_WAY_BACK', `a part of the old cluster is missing from "${missing}"`, {
    facts: { pgdata: state.pgdata, missing },
    hint: `Nothing was changed. If that volume is not mounted, mount it and run this again. If the part is gone for good, remove "${join(state.pgdata, WORK_FOLDER)}" and restore from a backup.`,
  });
}

/** The file stays owned by its writer, so that root can tell its own record from one that another user made. */
export function writeKeptState(state: KeptState): Promise<void> {
  const marks = state.marks.map(([timeline, stop]) => [timeline, formatLsn(stop)]);
  const text = `${JSON.stringify({ ...state, marks })}\n`;
  return replaceFile(stateFile(state.pgdata), text, { mode: 0o644 });
}

/** Root must not write or remove, on another user's word, what that user could not. */
export async function assertWithinRights(state: KeptState): Promise<void> {
  const { uid } = await stat(stateFile(state.pgdata));
  if (!runningAsRoot() || uid === 0) return;

  const folders = [
    ...state.areas.flatMap(({ directory, work }) => [directory, dirname(work)]),
    ...state.directories.map(({ path }) => path),
    ...state.files.map(({ path }) => dirname(path)),
    ...state.asides.flatMap(({ from, to }) => [dirname(from), dirname(to)]),
  ];
  const owners = [
    ...(await Promise.all(folders.map((folder) => ifExists(stat(folder))))),
    ...state.directories.map(({ access }) => access),
    ...state.files.map(({ was }) => was),
  ];
  if (owners.every((owner) => !owner || owner.uid === uid)) return;

  throw new PgmusterError(
    'PERMISSION_DENIED',
    `the last restore of "${state.pgdata}" was another user's`,
    {
      facts: { pgdata: state.pgdata, uid },
      hint: 'Run this as that user.',
    },
  );
}
