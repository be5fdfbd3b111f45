import { realpath, stat } from 'node:fs/promises';
import { hostname } from 'node:os';

import type { BackupRecord, BackupSizes, DataBackup } from '#catalog/backup-record';
import { isValidated } from '#catalog/catalog';
import { describeDamage } from '#catalog/page-damage';
import { archiveStart, chooseParent, type ServerPosition } from '#catalog/parent-choice';
import { hasCode } from '#common/errors';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';
import { markCommit, switchWal } from '#postgres/client/backup-protocol';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import type { RecordChange } from '#repository/records/records';

import { FileCopy, type CopyResult } from '../copy/file-copy.js';
import { damageOf } from '../copy/page-check.js';
import { ReusablePacks } from '../copy/reusable-packs.js';
import { noteSource } from '../journal/sightings.js';
import { endingWith, type Operation } from '../operation.js';
import { noteBackedUp } from '../restore-marker.js';
import { corruptBackups, validateBackups } from '../validate/validate.js';
import type { BackupSettings } from './backup-settings.js';
import { copyCluster } from './copy-cluster.js';
import type { RunningBackup } from './running-backup.js';
import { nameDamage } from './name-damage.js';
import { storeServerHistory } from './server-history.js';
import type { Servers } from './servers.js';
import { summarizedChanges } from './wal-summaries.js';

export type Captured = RecordChange & Pick<BackupRecord, 'sizes'>;

/** Copies the cluster between the server's backup start and stop, and says what was stored. */
export async function captureData(
  outer: Operation,
  settings: BackupSettings,
  servers: Servers,
  backup: RunningBackup,
  mode: 'full' | 'incremental',
): Promise<Captured> {
  const { pgdata, compress } = settings;
  const op = endingWith(outer, servers.lost);
  const start = await servers.startBackup(
    `${formatLocalTime(backup.record.startedAt)} with pgmuster`,
  );

  const history = await storeServerHistory(op, pgdata, start.timeline);
  await backup.update({ mode, wal: { timeline: history.timeline, start: start.lsn, stop: null } });
  const chain =
    mode === 'full' ? [] : await adoptParent(op, backup, mode, { history, lsn: start.lsn });
  const reusable = op.repository.capabilities.resumesBackups
    ? new ReusablePacks(op.repository, backup.record.id, backup.left)
    : undefined;

  return blamingChain(op, chain, async () => {
    const { dataChecksums } = start.control;
    const checksumsChanged =
      chain[0] !== undefined && chain[0].content.dataChecksums !== dataChecksums;
    if (checksumsChanged) {
      op.log('notice', 'scanning the files, because the setting of data checksums has changed');
    }

    // Damage is found by reading, so the files of a damaged parent are not passed over.
    const rescan = settings.rescan || checksumsChanged || Boolean(chain[0]?.content.damage);
    const changes =
      chain[0] && !rescan && (await servers.summarizesWal())
        ? await summarizedChanges(op, settings, chain[0], history, start.lsn)
        : undefined;
    const copy = FileCopy.begin(op, {
      backupId: backup.record.id,
      compress,
      chain,
      rescan,
      changes,
      checkPages: dataChecksums,
      reusable,
    });
    const { tablespaces, configFile, stop } = await copyCluster(op, settings, servers, start, copy);
    const result = await copy.commit('manifest');
    await Promise.all([reusable?.tidy(), noteSource(op, pgdata), noteBackedUp(pgdata)]);
    noteResumed(op, reusable);

    const unnamed = damageOf(copy.suspects, start.lsn, stop.lsn);
    const damage = await nameDamage(op, servers.primary, settings.connection, unnamed);
    for (const warning of describeDamage(damage)) op.log('warning', warning);

    const { uid, gid, mode: access } = await stat(pgdata);
    const source = {
      host: hostname(),
      pgdata: await realpath(pgdata),
      uid,
      gid,
      mode: access & 0o777,
    };
    return {
      wal: { timeline: stop.timeline, start: start.lsn, stop: stop.lsn },
      recovery: { xid: stop.xid, at: stop.serverTime },
      sizes: sizesOf(result),
      content: {
        manifest: result.manifest,
        checkpointAt: start.serverTime,
        dataChecksums,
        source,
        configFile,
        tablespaces,
        damage,
      },
    };
  });
}

export function noteResumed({ log }: Operation, reusable: ReusablePacks | undefined): void {
  if (!reusable?.reusedPages) return;
  log(
    'info',
    `resumed an interrupted backup, which had ${formatSize(reusable.reusedPages * PAGE_SIZE)} of the cluster as it is now`,
  );
}

export function sizesOf({ totalBytes, readBytes, storedBytes }: CopyResult): BackupSizes {
  return { cluster: totalBytes, readData: readBytes, readWal: 0, stored: storedBytes };
}

/** Closes the current segment, and says which WAL the backup vouches for. */
export async function captureArchive(
  op: Operation,
  settings: BackupSettings,
  { primary }: Servers,
  backup: RunningBackup,
): Promise<Captured> {
  const mark = await markCommit(primary);
  const { lsn, timeline } = await switchWal(primary);

  const history = await storeServerHistory(op, settings.pgdata, timeline);
  const [parent] = await adoptParent(op, backup, 'archive', { history, lsn });
  const start = archiveStart(await op.repository.records.recent(), parent!, history);
  const { sizes } = backup.record;
  return {
    wal: { timeline, start, stop: lsn },
    recovery: { xid: mark.xid, at: mark.serverTime },
    sizes,
  };
}

/**
 * Names the parent in the record, which protects its chain, and then looks again: a delete marks
 * first and looks second too, so at least one of the two sees the other.
 */
export async function adoptParent(
  op: Operation,
  backup: RunningBackup,
  mode: 'incremental' | 'archive',
  position: ServerPosition,
): Promise<DataBackup[]> {
  const { records } = op.repository;
  for (;;) {
    const parent = chooseParent(await records.recent(), mode, position)[0]!;
    await backup.update({ parentId: parent.id });

    const catalog = await records.load();
    const current = catalog.get(parent.id);
    const chain = current && catalog.chainOf(current, isValidated);
    if (chain) return chain;
  }
}

/** A parent that has rotted is marked CORRUPT, or every later INCR would fail on it too. */
export async function blamingChain<T>(
  op: Operation,
  chain: readonly DataBackup[],
  work: () => Promise<T>,
): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!hasCode(error, 'CORRUPT_DATA')) throw error;

    const ids = new Set(chain.map(({ id }) => id));
    const judged = await validateBackups(op, { select: ({ id }) => ids.has(id), recheck: true });
    const corrupt = judged.filter(({ status }) => status === 'CORRUPT');
    throw corrupt.length > 0 ? corruptBackups(corrupt) : error;
  }
}
