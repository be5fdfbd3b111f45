import { REMOTE_PGDATA, type DataBackup } from '#catalog/backup-record';
import { describeDamage } from '#catalog/page-damage';
import { archiveStart } from '#catalog/parent-choice';
import { PgmusterError } from '#common/errors';
import type { WalPoint } from '#postgres/client/base-backup';
import { expandSettings } from '#postgres/client/conninfo';
import { addressOf } from '#postgres/client/host-list';
import type { RemoteServer } from '#postgres/client/remote-server';
import type { Replication } from '#postgres/client/replication';
import { badBackup } from '#postgres/client/wire';
import { CONTROL_FILE, parseControlFile, type ControlFile } from '#postgres/cluster/control-file';
import { isEssential } from '#postgres/cluster/data-directory';

import { FileCopy } from '../../copy/file-copy.js';
import { ReusablePacks } from '../../copy/reusable-packs.js';
import { endingWith, type Operation } from '../../operation.js';
import { PARTIAL_MARKER } from '../../own-files.js';
import { patienceOf, type RemoteBackupSettings } from '../backup-settings.js';
import { adoptParent, blamingChain, noteResumed, sizesOf, type Captured } from '../capture.js';
import type { RunningBackup } from '../running-backup.js';
import { copyBase, type BaseCopy } from './base-copy.js';
import { Offer } from './offer.js';
import { remoteDamage } from './remote-damage.js';
import { ServerWal } from './server-wal.js';
import { unseenFiles } from './unseen-files.js';
import { WalKeeper } from './wal-keeper.js';

/** Takes a FULL or an INCR over replication connections, with its WAL, and says what was stored. */
export async function captureRemoteData(
  outer: Operation,
  settings: RemoteBackupSettings,
  { link, server }: { link: Replication; server: RemoteServer },
  backup: RunningBackup,
  mode: 'full' | 'incremental',
): Promise<Captured> {
  const wal = new ServerWal(outer, settings, link);
  await using keeper = await WalKeeper.begin(outer, link, wal);
  const op = endingWith(outer, keeper.lost);
  for (const path of settings.excluded?.filter(isEssential) ?? []) {
    op.log('warning', `black_list leaves out "${path}", which is part of the database`);
  }

  // The server must be told of the parent before it says where the backup starts.
  const { history, position } = await wal.end();
  const chain =
    mode === 'full' ? [] : await adoptParent(op, backup, mode, { history, lsn: BigInt(position) });
  const [parent] = chain;
  const reusable = op.repository.capabilities.resumesBackups
    ? new ReusablePacks(op.repository, backup.record.id, backup.left)
    : undefined;

  return await blamingChain(op, chain, async () => {
    const copy = FileCopy.begin(op, {
      backupId: backup.record.id,
      compress: settings.compress,
      chain,
      checkPages: server.dataChecksums,
      reusable,
    });
    const parentFiles = await copy.parent();
    const hasOffer = parent && (await sendsChanges(settings, link, server, parent));
    let clock = { serverTime: 0, askedAt: 0 };
    const base = await copyBase(op, settings, {
      copy,
      startedAt: backup.record.startedAt,
      offer: hasOffer ? new Offer(op, wal, parent, parentFiles) : undefined,
      async onStart({ lsn, timeline }) {
        await backup.update({ mode, wal: { timeline, start: lsn, stop: null } });
        clock = { askedAt: Date.now(), serverTime: await wal.serverTime(timeline, Number(lsn)) };
        keeper.follow(lsn);
      },
    });

    const control = checkReceived(op, base);
    const stop = stopOf(base.stop, control, BigInt((await wal.end()).position), parent?.wal);
    const range = { timeline: stop.timeline, start: base.start.lsn, stop: stop.lsn };
    await keeper.complete(stop.lsn, base.stoppedAt, patienceOf(settings));
    const result = await copy.commit('manifest');
    await reusable?.tidy();
    noteResumed(op, reusable);

    const damage = await remoteDamage(op, settings, wal, copy, range);
    for (const warning of describeDamage(damage)) op.log('warning', warning);
    await warnOfUnseen(op, base);
    const sizes = sizesOf(result);
    return {
      wal: range,
      // Without SQL there is no transaction to name.
      recovery: { xid: 0, at: clock.serverTime + base.stoppedAt - clock.askedAt },
      sizes: { ...sizes, readWal: wal.totals.read, stored: sizes.stored + wal.totals.stored },
      content: {
        manifest: result.manifest,
        checkpointAt: clock.serverTime,
        dataChecksums: control.dataChecksums,
        source: {
          host: addressOf(await expandSettings(settings.connection)),
          pgdata: REMOTE_PGDATA,
          uid: 0,
          gid: 0,
          mode: 0o700,
        },
        configFile: null,
        tablespaces: base.tablespaces,
        damage,
      },
    };
  });
}

/** Stores the WAL that the server has now. It cannot be made to finish a segment, so the ARCH vouches for the finished ones. */
export async function captureRemoteArchive(
  op: Operation,
  settings: RemoteBackupSettings,
  link: Replication,
  backup: RunningBackup,
): Promise<Captured> {
  const wal = new ServerWal(op, settings, link);
  const end = await wal.end();
  const { history, position } = end;
  const [parent] = await adoptParent(op, backup, 'archive', { history, lsn: BigInt(position) });
  const start = archiveStart(await op.repository.records.recent(), parent!, history);
  const finished = BigInt(wal.numberAt(position) * wal.segmentSize);

  await wal.storeMissing(end, wal.numberAt(start), wal.numberAt(position));
  await wal.storeUnfinished(end);
  return {
    wal: { timeline: history.timeline, start, stop: finished > start ? finished : start },
    sizes: { ...backup.record.sizes, readWal: wal.totals.read, stored: wal.totals.stored },
  };
}

/** Damage is found by reading, so the pages of a damaged parent are all fetched again. */
async function sendsChanges(
  { rescan }: RemoteBackupSettings,
  link: Replication,
  { majorVersion, dataChecksums }: RemoteServer,
  { content }: DataBackup,
): Promise<boolean> {
  if (majorVersion < 17 || rescan || content.damage) return false;
  return content.dataChecksums === dataChecksums && (await link.show('summarize_wal')) === 'on';
}

/** Each connection could lead to another server, so the files themselves must be of the cluster too. */
function checkReceived({ repository }: Operation, { smallFiles, entries }: BaseCopy): ControlFile {
  const bytes = smallFiles.get(CONTROL_FILE);
  if (!bytes) throw badBackup(`its "${CONTROL_FILE}" has an impossible size`);
  const control = parseControlFile(bytes, `the server's ${CONTROL_FILE}`);
  repository.assertCluster(control.systemIdentifier, 'what the server has sent');
  if (!entries.has(PARTIAL_MARKER, 'file')) return control;

  throw new PgmusterError('WRONG_CLUSTER', "the server has only some of the cluster's databases", {
    hint: `It was restored with --only-database, and must not be taken for the original. To keep it as a cluster of its own, give it a new repository, and then remove "${PARTIAL_MARKER}" from its data directory.`,
  });
}

/**
 * Where a backup's WAL ends. A standby names the last change that it has written to disk. That can lie
 * before the end of the checkpoint from which a restore starts, and before the end of the parent.
 */
export function stopOf(
  named: WalPoint,
  { checkpoint }: Pick<ControlFile, 'checkpoint'>,
  serverEnd: bigint,
  parent: Pick<DataBackup['wal'], 'timeline' | 'stop'> | undefined,
): WalPoint {
  const lsn = named.lsn > checkpoint ? named.lsn : serverEnd;
  if (!parent || parent.stop <= lsn) return { ...named, lsn };
  return { lsn: parent.stop, timeline: Math.max(named.timeline, parent.timeline) };
}

async function warnOfUnseen({ log }: Operation, { smallFiles, entries }: BaseCopy): Promise<void> {
  const unseen = await unseenFiles(smallFiles, (path) => entries.has(path, 'file'));
  if (unseen.length === 0) return;
  const names = unseen.slice(0, 10).map((path) => JSON.stringify(path));
  log(
    'warning',
    `the backup lacks ${names.join(', ')}, since a server sends only its data directory: keep a copy of your own`,
  );
}
