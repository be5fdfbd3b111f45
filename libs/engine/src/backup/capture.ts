import { realpath, stat } from 'node:fs/promises';
import { hostname } from 'node:os';

import type { DataBackup } from '#catalog/backup-record';
import { isValidated } from '#catalog/catalog';
import { archiveStart, chooseParent, type ServerPosition } from '#catalog/parent-choice';
import { hasCode } from '#common/errors';
import { formatLocalTime } from '#common/time';
import { markCommit, startBackup, stopBackup, switchWal } from '#postgres/backup-protocol';
import { CONTROL_FILE, readControlBytes } from '#postgres/control-file';
import type { Session } from '#postgres/session';
import type { RecordChange } from '#repository/records';

import type { Operation } from '../operation.js';
import { corruptBackups, validateBackups } from '../validate/validate.js';
import type { BackupSettings } from './backup-settings.js';
import { ClusterCopy } from './cluster-copy.js';
import { readMatchingControl } from './preflight.js';
import type { RunningBackup } from './running-backup.js';
import { storeServerHistory } from './server-history.js';

interface Source {
  readonly session: Session;
  readonly settings: BackupSettings;
  readonly majorVersion: number;
}

/** Copies the cluster between the server's backup start and stop, and says what was stored. */
export async function captureData(
  op: Operation,
  { session, settings, majorVersion }: Source,
  backup: RunningBackup,
  mode: 'full' | 'incremental',
): Promise<RecordChange> {
  const { pgdata } = settings;
  const label = `${formatLocalTime(backup.record.startedAt)} with pgmuster`;
  const start = await startBackup(session, majorVersion, {
    label,
    fast: !settings.smoothCheckpoint,
  });

  const control = await readMatchingControl(session, pgdata);
  const history = await storeServerHistory(op, pgdata, control.checkpointTimeline);
  await backup.update({ mode, wal: { timeline: history.timeline, start: start.lsn, stop: null } });
  const chain =
    mode === 'full' ? [] : await adoptParent(op, backup, mode, { history, lsn: start.lsn });

  const copy = await blamingChain(op, chain, async () => {
    const prepared = await ClusterCopy.prepare(op, settings, backup.record.id, chain);
    await prepared.copyFiles();
    return prepared;
  });
  await copy.addFile(CONTROL_FILE, await readControlBytes(pgdata));

  const stop = await stopBackup(session, majorVersion);
  const mark = await markCommit(session);
  await copy.addFile('backup_label', Buffer.from(stop.label));
  const { manifest, sizes } = await copy.commit();

  const { uid, gid, mode: access } = await stat(pgdata);
  return {
    wal: { timeline: stop.timeline, start: start.lsn, stop: stop.lsn },
    recovery: { xid: mark.xid, at: mark.serverTime },
    sizes,
    content: {
      manifest,
      checkpointAt: start.serverTime,
      dataChecksums: control.dataChecksums,
      source: { host: hostname(), pgdata: await realpath(pgdata), uid, gid, mode: access & 0o777 },
      tablespaces: copy.tablespaces,
    },
  };
}

/** Closes the current segment, and says which WAL the backup vouches for. */
export async function captureArchive(
  op: Operation,
  { session, settings }: Source,
  backup: RunningBackup,
): Promise<RecordChange> {
  const mark = await markCommit(session);
  const { lsn, timeline } = await switchWal(session);

  const history = await storeServerHistory(op, settings.pgdata, timeline);
  const [parent] = await adoptParent(op, backup, 'archive', { history, lsn });
  const start = archiveStart(await op.repository.records.load(), parent!, history);
  return { wal: { timeline, start, stop: lsn }, recovery: { xid: mark.xid, at: mark.serverTime } };
}

/**
 * Names the parent in the record, which protects its chain, and then looks again: a delete marks
 * first and looks second too, so at least one of the two sees the other.
 */
async function adoptParent(
  op: Operation,
  backup: RunningBackup,
  mode: 'incremental' | 'archive',
  position: ServerPosition,
): Promise<DataBackup[]> {
  const { records } = op.repository;
  for (;;) {
    const parent = chooseParent(await records.load(), mode, position)[0]!;
    await backup.update({ parentId: parent.id });

    const catalog = await records.load();
    const current = catalog.get(parent.id);
    const chain = current && catalog.chainOf(current, isValidated);
    if (chain) return chain;
  }
}

/** A parent that has rotted is marked CORRUPT, or every later INCR would fail on it too. */
async function blamingChain<T>(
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
