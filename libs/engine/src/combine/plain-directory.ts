import { readdir, rmdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { nameOf, type BackupRecord } from '#catalog/backup-record';
import { inRuns } from '#common/concurrency';
import { ifExists, replaceFile } from '#common/files';
import { productVersion } from '#common/installation';
import { formatBackupManifest } from '#postgres/cluster/backup-manifest';
import { CONTROL_FILE } from '#postgres/cluster/control-file';
import type { ManifestChecksum } from '#postgres/cluster/manifest-checksums';
import { editConf } from '#postgres/conf/conf-edit';
import { confLine } from '#postgres/conf/conf-file';

import type { Operation } from '../operation.js';
import { HELD_BACK_CONTROL_FILE } from '../own-files.js';
import { ClusterWriter } from '../restore/build/cluster-writer.js';
import { ConfigFiles } from '../restore/build/config-files.js';
import type { FileAccess } from '../restore/build/file-access.js';
import { leaseIfWritable } from '../restore/build/holds.js';
import { proveChain } from '../restore/build/prove-chain.js';
import { placeInPgWal } from '../restore/build/supply-wal.js';
import { assertConfined } from '../restore/decide/confinement.js';
import { assertRoom } from '../restore/decide/free-space.js';
import { planRestore, type RestorePlan } from '../restore/decide/plan.js';
import { refuseDestination } from '../restore/observe/destination-guards.js';
import type { TablespaceMapping } from '../restore/restore-request.js';
import { chainToCombine } from './source.js';

export interface PlainRequest {
  readonly directory: string;
  readonly select?: (backup: BackupRecord) => boolean;
  readonly tablespaceMappings?: readonly TablespaceMapping[];
  /** Null for no backup_manifest. */
  readonly manifest: ManifestChecksum | null;
  readonly sync: boolean;
}

/** Proves that a chain can be written out as a base backup, and changes nothing. */
export async function planPlainDirectory(
  op: Operation,
  request: PlainRequest,
): Promise<RestorePlan> {
  const { directory, tablespaceMappings } = request;
  await assertEmpty(directory, 'Give a new or empty directory.');

  const [tip] = chainToCombine(await op.repository.records.load(), request.select);
  const plan = await planRestore(op, {
    pgdata: directory,
    backupId: tip!.id,
    target: { point: { kind: 'immediate' } },
    tablespaceMappings,
  });

  for (const { location } of plan.tablespaces) {
    await assertEmpty(location, `Map the tablespace to an empty directory: -T "${location}=NEW".`);
  }
  return plan;
}

/**
 * Writes a chain out as a data directory with the WAL that makes it consistent, which PostgreSQL
 * starts without pgmuster. After a failure the directories are empty again.
 */
export async function writePlainDirectory(
  op: Operation,
  request: PlainRequest,
): Promise<RestorePlan> {
  const plan = await planPlainDirectory(op, request);
  const { chain, destination, tablespaces } = plan;
  for (const warning of plan.warnings) op.log('warning', warning);

  const holds = chain.map(({ id }) => id);
  await using _hold = await leaseIfWritable(op, { operation: 'combine', holds, whileAlive: true });
  await proveChain(op, chain);
  const image = await op.source.files(chain);
  assertConfined(op, plan, image);
  await assertRoom(op, plan, {
    files: [...image.files.values()],
    segments: plan.replay.segments.length,
  });

  // Verifying takes long, and what is cleared after a failure must be ours alone.
  const directories = [destination.pgdata, ...tablespaces.map(({ location }) => location)];
  for (const directory of directories) await assertEmpty(directory, 'Something else writes there.');

  op.log('info', `writing ${nameOf(chain[0]!)} to "${destination.pgdata}"`);
  try {
    const writer = await ClusterWriter.beginAfresh(op, plan, image);
    const { access } = writer;
    await writer.writeFiles();
    await placeInPgWal(
      op,
      plan,
      [...plan.inventory.historyFiles(), ...plan.replay.segments],
      access,
    );
    await detachSettings(op, plan, access);
    if (request.manifest) await writeBackupManifest(op, plan, request.manifest, access);
    if (request.sync) await writer.sync();
    await writer.enable();
    return plan;
  } catch (error) {
    for (const directory of directories) {
      const preserved = [join(directory, 'lost+found')];
      await op.pool.run('clearDirectory', { directory, preserved, reusable: [] }).catch(() => {});
    }
    if (!destination.stats) await rmdir(destination.pgdata).catch(() => {});
    throw error;
  }
}

async function assertEmpty(directory: string, hint: string): Promise<void> {
  const stats = await ifExists(stat(directory));
  const isEmpty =
    !stats ||
    (stats.isDirectory() && (await readdir(directory)).every((name) => name === 'lost+found'));
  if (!isEmpty) {
    throw refuseDestination(`"${directory}" is not an empty directory`, { directory }, hint);
  }
}

/** The server goes on in the backup's timeline, so its WAL would have the names of stored WAL. */
async function detachSettings(op: Operation, plan: RestorePlan, access: FileAccess): Promise<void> {
  await new ConfigFiles(op, plan, access).settle();
  const append = [`# added by pgmuster ${productVersion()}`, confLine('archive_mode', 'off')];
  await editConf(join(plan.destination.pgdata, 'postgresql.auto.conf'), { append }, access);
}

async function writeBackupManifest(
  op: Operation,
  { destination: { pgdata }, chain }: RestorePlan,
  algorithm: ManifestChecksum,
  access: FileAccess,
): Promise<void> {
  const runs = inRuns(await Array.fromAsync(filesUnder(pgdata, '')), 64);
  const described = await op.pool.map(runs, op.signal, (paths) =>
    op.pool.run('describeFiles', { pgdata, paths, algorithm }),
  );
  const files = described
    .flat()
    .map((file) => (file.path === HELD_BACK_CONTROL_FILE ? { ...file, path: CONTROL_FILE } : file));
  const text = formatBackupManifest(files, algorithm, chain[0]!.wal);
  await replaceFile(join(pgdata, 'backup_manifest'), text, access);
}

/** The only links are those to the tablespaces. */
async function* filesUnder(pgdata: string, folder: string): AsyncGenerator<string> {
  for (const entry of await readdir(join(pgdata, folder), { withFileTypes: true })) {
    const path = join(folder, entry.name);
    if (entry.isFile()) yield path;
    else if (path !== 'pg_wal' && entry.name !== 'lost+found') yield* filesUnder(pgdata, path);
  }
}
