import { constants, type Stats } from 'node:fs';
import { access, lstat, readdir, realpath, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { PgmusterError, hasCode, hasErrno, type Facts } from '#common/errors';
import { ifExists, isWithin, resolveLinks } from '#common/files';
import {
  currentTimeline,
  readControlFile,
  tablespaceFolder,
  type ControlFile,
} from '#postgres/control-file';
import { runningPostmaster } from '#postgres/postmaster';

import type { Operation } from '../operation.js';
import { RESTORE_MARKER, readMarker, type RestoreMarker } from './restore-marker.js';
import type { RestoreRequest } from './restore-request.js';

/** A data directory as a restore finds it. All paths have their links resolved. */
export interface Destination {
  readonly pgdata: string;
  readonly stats: Stats | undefined;
  /** Whether it holds a cluster, or the remains of one, that the restore replaces. */
  readonly occupied: boolean;
  readonly marker: RestoreMarker | undefined;
  /** The timeline that its cluster was last on. */
  readonly timeline: number | undefined;
  /** Where pg_wal leads, if it is a link. */
  readonly walLink: string | undefined;
  /** The tablespace folders of its cluster. */
  readonly tablespaceFolders: readonly string[];
  /** What survives when the directory is emptied. */
  readonly spared: readonly string[];
}

/** Any of these shows that a directory is, or was, a data directory. */
const SIGNS_OF_A_CLUSTER = [
  'PG_VERSION',
  'global',
  'pg_wal',
  'pg_xact',
  RESTORE_MARKER,
  `${RESTORE_MARKER}.pgmuster-new`,
];

export function refuseDestination(message: string, facts: Facts, hint: string): PgmusterError {
  return new PgmusterError('DESTINATION_REFUSED', message, { facts, hint });
}

/** Looks at the destination, and refuses one that a restore must not replace. Changes nothing. */
export async function inspectDestination(
  op: Operation,
  request: RestoreRequest,
): Promise<Destination> {
  const pgdata = await resolveLinks(request.pgdata);
  const stats = await ifExists(stat(pgdata));
  if (stats && !stats.isDirectory()) {
    throw refuseDestination(
      `"${pgdata}" is not a directory`,
      { pgdata },
      'Give a data directory or a new path.',
    );
  }

  const backups = [op.repository.store.location.path, request.arclogPath].filter(
    (path) => path !== undefined,
  );
  const precious = await Promise.all(backups.map(resolveLinks));
  assertOutside(pgdata, precious);
  await assertWritable(pgdata);

  const spared = [...precious, join(pgdata, 'lost+found')];
  const names = stats ? await readdir(pgdata) : [];
  const occupied = names.some((name) => SIGNS_OF_A_CLUSTER.includes(name));
  const foreign = occupied
    ? undefined
    : names.find((name) => !spared.some((path) => isWithin(join(pgdata, name), path)));
  if (foreign !== undefined) {
    throw refuseDestination(
      `"${pgdata}" is not empty and is not a data directory`,
      { pgdata, found: foreign },
      'A restore empties its destination. Choose another, or empty this one yourself.',
    );
  }

  const control = await readControlIfAny(pgdata);
  if (control && control.systemIdentifier !== op.repository.cluster.systemIdentifier) {
    throw new PgmusterError('WRONG_CLUSTER', `"${pgdata}" holds another cluster`, {
      facts: { pgdata, systemIdentifier: String(control.systemIdentifier) },
      hint: 'Check the path. If that cluster is to go, move it away or empty the directory first.',
    });
  }

  // Until a restored cluster is promoted, its control file is the backup's and says nothing new.
  const marker = await readMarker(pgdata);
  const recovering = marker && (!control || names.includes('recovery.signal'));
  const timeline = recovering
    ? (marker.formerTimeline ?? undefined)
    : control && currentTimeline(control);

  const wal = join(pgdata, 'pg_wal');
  const walLink = (await ifExists(lstat(wal)))?.isSymbolicLink()
    ? await ifExists(realpath(wal))
    : undefined;
  const linked = await linkedTablespaceFolders(pgdata, tablespaceFolder(op.repository.cluster));
  const tablespaceFolders = [
    ...new Set([...linked, ...(marker?.finished === false ? marker.tablespaceFolders : [])]),
  ];

  return { pgdata, stats, occupied, marker, timeline, walLink, tablespaceFolders, spared };
}

export async function assertStopped(pgdata: string): Promise<void> {
  const postmaster = await runningPostmaster(pgdata).catch((error: unknown) => {
    if (!hasErrno(error, 'ENOTDIR')) throw error;
  });
  if (!postmaster) return;

  throw new PgmusterError('SERVER_RUNNING', `a server is running on "${pgdata}"`, {
    facts: { pgdata, pid: postmaster.pid },
    hint: 'Stop the server first, or restore into another directory.',
  });
}

/** The folders that the links in a data directory's pg_tblspc lead to. */
export async function linkedTablespaceFolders(pgdata: string, folder: string): Promise<string[]> {
  const links = join(pgdata, 'pg_tblspc');
  const entries = (await ifExists(readdir(links, { withFileTypes: true }))) ?? [];
  return Promise.all(
    entries
      .filter((entry) => entry.isSymbolicLink())
      .map(({ name }) => resolveLinks(join(links, name, folder))),
  );
}

export function assertOutside(path: string, precious: readonly string[]): void {
  const around = precious.find((directory) => isWithin(directory, path));
  if (around === undefined) return;
  throw refuseDestination(
    `"${path}" lies in "${around}", which holds backups`,
    { path },
    'Choose a directory outside it.',
  );
}

export async function nearestExisting(path: string): Promise<string> {
  return (await ifExists(stat(path))) ? path : nearestExisting(dirname(path));
}

export async function assertWritable(path: string): Promise<void> {
  await access(await nearestExisting(path), constants.W_OK | constants.X_OK);
}

/** A lost or damaged control file is a reason to restore, and must not stand in its way. */
async function readControlIfAny(pgdata: string): Promise<ControlFile | undefined> {
  try {
    return await readControlFile(pgdata);
  } catch (error) {
    if (hasCode(error, 'CONTROL_FILE_MISSING', 'CORRUPT_DATA')) return undefined;
    throw error;
  }
}
