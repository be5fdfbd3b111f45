import { readFile, rm, stat, utimes } from 'node:fs/promises';
import { join } from 'node:path';

import type { BackupContent, BackupRecord, DataBackup } from '#catalog/backup-record';
import { archiveStart } from '#catalog/parent-choice';
import { corruptData } from '#common/errors';
import { ifExists } from '#common/files';
import { sizesOf } from '#engine/backup/capture';
import { listParts } from '#engine/backup/copy-cluster';
import { FileCopy } from '#engine/copy/file-copy';
import { RunningBackup } from '#engine/backup/running-backup';
import { storeLogFiles } from '#engine/logs/store-logs';
import type { Operation } from '#engine/operation';
import { CONTROL_FILE, parseControlFile } from '#postgres/cluster/control-file';
import { describeFile, type ClusterFile } from '#postgres/cluster/data-directory';
import { historyIn } from '#postgres/wal/timeline';
import type { RecordChange } from '#repository/records/records';

import { readFileList } from './file-list.js';
import { readOldTablespaces, type OldBackup } from './old-catalog.js';
import { copyOut, type ScratchCluster } from './scratch-cluster.js';

export interface Conversion {
  readonly old: OldBackup;
  /** The imported chain that it builds on, newest first. */
  readonly chain: readonly DataBackup[];
  /** For a FULL or an INCR, it equals the backup already. */
  readonly scratch: ScratchCluster;
  readonly source: BackupContent['source'];
  readonly compress: boolean;
  readonly storedWalBytes: number;
}

export function requestIdOf(old: OldBackup): string {
  return `import:${old.name}`;
}

/** Stores one of pg_rman's backups as one of ours, DONE and with its own times. */
export async function convertBackup(op: Operation, conversion: Conversion): Promise<BackupRecord> {
  const { old, chain, compress, storedWalBytes } = conversion;
  const { mode, startedAt, endedAt, timeline, start, stop, recovery, fullOnError } = old;
  const fields = {
    mode,
    startedAt,
    fullOnError,
    compressed: compress,
    requestId: requestIdOf(old),
    parentId: chain[0]?.id ?? null,
  };
  const backup = new RunningBackup(op, await op.repository.records.begin(fields));

  try {
    const data =
      mode === 'archive'
        ? await archiveFields(op, conversion)
        : await storeData(op, conversion, backup.record.id);
    const own = data.sizes ?? backup.record.sizes;
    const sizes = {
      ...own,
      readData: old.readDataBytes,
      readWal: old.readWalBytes,
      stored: own.stored + storedWalBytes,
    };
    const logs = await storeLogs(op, conversion, { ...backup.record, sizes });

    await backup.update({
      wal: { timeline, start, stop },
      ...data,
      sizes,
      ...logs,
      recovery,
      endedAt,
      status: 'DONE',
    });
    return backup.record;
  } catch (error) {
    await backup.fail(error);
    throw error;
  }
}

async function storeData(
  op: Operation,
  { old, chain, scratch, source, compress }: Conversion,
  backupId: string,
): Promise<RecordChange> {
  const required = async (path: string): Promise<Buffer> => {
    const bytes = await ifExists(readFile(join(scratch.path, path)));
    if (!bytes) throw corruptData(`${old.name} has no ${path}`);
    return bytes;
  };
  const controlBytes = await required(CONTROL_FILE);
  const control = parseControlFile(controlBytes, `${old.directory}/database/${CONTROL_FILE}`);
  op.repository.assertCluster(control.systemIdentifier, `the backup ${old.name}`);

  // pg_rman stores tablespaces as plain directories, whose other content is not the cluster's.
  const tablespaces = await readOldTablespaces(old);
  const links = tablespaces.map(({ oid }) => `pg_tblspc/${oid}`);
  const roots = {
    pgdata: scratch.path,
    tablespaces: tablespaces.map(({ oid }, i) => ({
      oid,
      location: join(scratch.path, links[i]!),
    })),
  };

  const copy = FileCopy.begin(op, { backupId, compress, chain, rescan: true });
  await copy.addFiles(await listParts(op, roots, { emptied: [], excluded: links }));
  await copy.addFile(CONTROL_FILE, controlBytes);
  await copy.addFile('backup_label', await required('backup_label'));
  const result = await copy.commit('manifest');

  const { dataChecksums } = control;
  const content = {
    manifest: result.manifest,
    checkpointAt: old.recovery.at,
    dataChecksums,
    source,
    tablespaces,
  };
  return { sizes: sizesOf(result), content: { ...content, configFile: null, damage: null } };
}

/** pg_rman does not say where an ARCH begins. */
async function archiveFields(
  { repository }: Operation,
  { old, chain }: Conversion,
): Promise<RecordChange> {
  const { timeline, stop } = old;
  const history = historyIn(await repository.wal.histories(), timeline);
  return {
    wal: {
      timeline,
      start: archiveStart(await repository.records.load(), chain[0]!, history),
      stop,
    },
  };
}

async function storeLogs(
  op: Operation,
  { old, scratch }: Conversion,
  backup: BackupRecord,
): Promise<RecordChange> {
  const listed = (await readFileList(old, 'srvlog')).filter(
    ({ type, stored }) => type === 'f' && stored,
  );
  if (listed.length === 0) return {};

  const directory = `${scratch.path}-logs`;
  await rm(directory, { recursive: true, force: true });
  const files: ClusterFile[] = [];
  for (const file of listed) {
    const path = join(directory, file.path);
    await copyOut(old, 'srvlog', file, path);
    await utimes(path, new Date(file.mtime), new Date(file.mtime));
    files.push(describeFile(file.path, await stat(path)));
  }
  return storeLogFiles(op, backup, backup.sizes, directory, files);
}
