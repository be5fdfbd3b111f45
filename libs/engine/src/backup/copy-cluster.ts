import { stat } from 'node:fs/promises';
import { join, relative } from 'node:path';

import { ifExists, isWithin, resolveLinks } from '#common/files';
import type { BackupStart, BackupStop, CommitMark } from '#postgres/client/backup-protocol';
import {
  CONTROL_FILE,
  readControlBytes,
  readControlFile,
  tablespaceFolder,
} from '#postgres/cluster/control-file';
import {
  isEssential,
  locate,
  readTablespaces,
  type ClusterRoots,
  type Tablespace,
} from '#postgres/cluster/data-directory';
import type { Lsn } from '#postgres/wal/lsn';

import type { Operation } from '../operation.js';
import { EXTERNAL_FILES, RESTORE_LOG, RESTORE_MARKER } from '../own-files.js';
import type { BackupSettings } from './backup-settings.js';
import { externalConfiguration } from './external-configuration.js';
import type { FileCopy, FileSet } from '../copy/file-copy.js';
import type { Servers } from './servers.js';
import { DATA_PART, SnapshotScript } from './snapshot.js';

interface CopiedCluster {
  readonly tablespaces: readonly Tablespace[];
  readonly configFile: string | null;
  readonly stop: BackupStop & CommitMark;
}

/**
 * Copies a cluster whose backup has started, and stops the backup. What is in a snapshot is copied
 * after the stop, and everything else before it.
 */
export async function copyCluster(
  op: Operation,
  settings: BackupSettings,
  servers: Servers,
  start: BackupStart,
  copy: FileCopy,
): Promise<CopiedCluster> {
  const { pgdata, snapshotScript } = settings;
  const tablespaces = readTablespaces(pgdata);
  const omissions = await omissionsOf(op, settings, tablespaces);
  const copyParts = async (roots: ClusterRoots): Promise<void> => {
    await copy.addFiles(await listParts(op, roots, omissions));
    if (roots.pgdata !== undefined) {
      await copy.addFile(CONTROL_FILE, await readControlBytes(roots.pgdata));
    }
  };

  await using script =
    snapshotScript === undefined ? undefined : new SnapshotScript(snapshotScript, op);
  const names = script ? await tablespaceNames(servers) : new Map<number, string>();
  const taken = (await script?.take([DATA_PART, ...names.values()])) ?? [];
  const isTaken = ({ oid }: Tablespace): boolean => taken.includes(names.get(oid) ?? '');

  const { configFile, files } = await externalConfiguration(settings);
  await copy.addFiles(files);
  await copyParts({
    pgdata: taken.includes(DATA_PART) ? undefined : pgdata,
    tablespaces: tablespaces.filter((entry) => !isTaken(entry)),
  });
  const stop = await servers.stopBackup();

  if (script) {
    const mounted = await script.mount(taken);
    const moved = tablespaces
      .filter(isTaken)
      .map(({ oid }) => ({ oid, location: mounted.get(names.get(oid)!)! }));
    await assertMounted(op, script, mounted.get(DATA_PART), moved);
    await assertFresh(op, script, mounted.get(DATA_PART), start.lsn, stop.lsn);
    await copyParts({ pgdata: mounted.get(DATA_PART), tablespaces: moved });
    await script.release();
  }

  await copy.addFile('backup_label', Buffer.from(stop.label));
  return { tablespaces, configFile, stop };
}

interface Omissions {
  readonly emptied: readonly string[];
  readonly excluded: readonly string[];
}

export async function listParts(
  op: Operation,
  roots: ClusterRoots,
  omissions: Omissions,
): Promise<FileSet> {
  const excluded = [...omissions.excluded, RESTORE_MARKER, RESTORE_LOG, EXTERNAL_FILES];
  const folder = tablespaceFolder(op.repository.cluster);
  const listing = await op.pool.run('listCluster', {
    ...roots,
    ...omissions,
    excluded,
    tablespaceFolder: folder,
  });

  for (const warning of listing.warnings) op.log('warning', warning);
  return { ...listing, locate: (path) => locate(roots, path) };
}

/** A repository, an archive, logs or a tablespace may lie inside the data directory. */
async function omissionsOf(
  op: Operation,
  settings: BackupSettings,
  tablespaces: readonly Tablespace[],
): Promise<Omissions> {
  const pgdata = await resolveLinks(settings.pgdata);
  const inside = async (paths: ReadonlyArray<string | undefined>): Promise<string[]> => {
    const real = await Promise.all(paths.filter((path) => path !== undefined).map(resolveLinks));
    return real
      .filter((path) => isWithin(pgdata, path))
      .map((path) => relative(pgdata, path))
      .filter((path) => !isEssential(path));
  };

  const listed = settings.excluded ?? [];
  for (const path of listed.filter(isEssential)) {
    op.log('warning', `black_list leaves out "${path}", which is part of the database`);
  }

  const folders = tablespaces.map(({ location }) =>
    join(location, tablespaceFolder(op.repository.cluster)),
  );
  return {
    emptied: await inside([op.repository.directory, op.arclogPath, op.srvlogPath]),
    excluded: [...listed, ...(await inside(folders))],
  };
}

async function tablespaceNames({ primary }: Servers): Promise<Map<number, string>> {
  const rows = await primary.query<{ oid: number; spcname: string }>(
    `SELECT oid, spcname FROM pg_tablespace WHERE pg_tablespace_location(oid) LIKE '/%'`,
  );
  return new Map(rows.map(({ oid, spcname }) => [oid, spcname]));
}

/** A directory that is one level off, or not mounted after all, would give an empty backup. */
async function assertMounted(
  op: Operation,
  script: SnapshotScript,
  pgdata: string | undefined,
  tablespaces: readonly Tablespace[],
): Promise<void> {
  const folder = tablespaceFolder(op.repository.cluster);
  const expected = [
    ...(pgdata === undefined ? [] : [join(pgdata, CONTROL_FILE)]),
    ...tablespaces.map(({ location }) => join(location, folder)),
  ];

  for (const path of expected) {
    if (!(await ifExists(stat(path)))) {
      throw script.failed('mount', `gave a directory that lacks "${path}"`);
    }
  }
}

/** A mount that is left over from an earlier snapshot would give a valid backup of old rows. */
async function assertFresh(
  op: Operation,
  script: SnapshotScript,
  pgdata: string | undefined,
  start: Lsn,
  stop: Lsn,
): Promise<void> {
  if (pgdata === undefined) return;

  const { systemIdentifier, redo } = await readControlFile(pgdata);
  if (
    systemIdentifier === op.repository.cluster.systemIdentifier &&
    redo >= start &&
    redo <= stop
  ) {
    return;
  }
  throw script.failed('mount', `gave "${pgdata}", which is not a snapshot from during this backup`);
}
