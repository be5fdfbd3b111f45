import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import type { ArchiverStatus } from '#catalog/archiver-status';
import { hasWalRange, nameOf, type FinishedBackup } from '#catalog/backup-record';
import { PgmusterError, corruptData } from '#common/errors';
import { ifExists } from '#common/files';
import { MINUTE, SECOND, formatSize } from '#common/units';
import { readyFiles } from '#postgres/wal/archive-status';
import { readArchiverState, type ArchiverState } from '#postgres/client/backup-protocol';
import { Session } from '#postgres/client/session';

import type { Operation } from '../operation.js';
import { archiverStatus, hasOtherArchiver } from '../wal/archiver-status.js';
import { historyOfBackup, segmentsOfBackup } from '../wal/backup-segments.js';
import { isStoredUpTo } from '../wal/stream-evidence.js';
import { sweepArchive } from '../wal/sweep.js';
import { patienceOf, type AnyBackupSettings, type BackupSettings } from './backup-settings.js';
import type { RunningBackup } from './running-backup.js';
import { isStandby } from './servers.js';

/** How long PostgreSQL's archiver rests after three failures. */
const ARCHIVER_SLEEP = MINUTE;

/** Waits for the backup's WAL, stores it, and only then makes the backup DONE. */
export async function storeBackupWal(
  op: Operation,
  settings: AnyBackupSettings,
  backup: RunningBackup,
): Promise<void> {
  const { record } = backup;
  if (!hasWalRange(record)) throw corruptData(`${nameOf(record)} has not finished copying`);
  const swept = settings.remote
    ? await confirmFetched(op, record)
    : await collectArchived(op, settings, record);

  op.signal.throwIfAborted();
  const sizes = {
    ...record.sizes,
    readWal: record.sizes.readWal + swept.read,
    stored: record.sizes.stored + swept.stored,
  };
  await backup.update({ status: 'DONE', endedAt: Date.now(), reservedUntil: null, sizes });
  op.log('info', `${nameOf(record)} is complete, with ${formatSize(sizes.stored)} stored`);
}

interface Swept {
  readonly read: number;
  readonly stored: number;
}

/** A remote backup has stored its WAL while it was connected, so the server is not needed here. */
async function confirmFetched(op: Operation, record: FinishedBackup): Promise<Swept> {
  const { repository } = op;
  const histories = await repository.wal.histories();
  const needed = segmentsOfBackup(record, histories, repository.cluster);
  const last = needed.pop();
  const stored = new Set(needed.length > 0 ? await repository.wal.names.from(needed[0]!) : []);
  const history = historyOfBackup(record, histories);
  const missing =
    needed.find((name) => !stored.has(name)) ??
    (last && !(await isStoredUpTo(repository, history, Number(record.wal.stop))) && last);
  if (missing) throw lostSegment(missing, op);
  return { read: 0, stored: 0 };
}

async function collectArchived(
  op: Operation,
  settings: BackupSettings,
  record: FinishedBackup,
): Promise<Swept> {
  const needed = segmentsOfBackup(
    record,
    await op.repository.wal.histories(),
    op.repository.cluster,
  );
  const last = needed.at(-1);
  if (last) await awaitArchiver(op, settings, last);
  const swept = await sweepArchive(op, settings);

  const stored = new Set(last ? await op.repository.wal.names.from(needed[0]!) : []);
  const missing = needed.find((name) => !stored.has(name));
  if (missing) throw lostSegment(missing, op);

  // A cluster that was set back by other means reuses the names of segments that are stored.
  if (last && !(await isStandby(settings.pgdata))) {
    const path = join(settings.pgdata, 'pg_wal', last);
    const file = { name: last, path, compress: settings.compress };
    // Comparing is quicker. Storing says what is wrong.
    if (!(await op.pool.run('confirmWalFile', file))) {
      await op.pool.run('storeWalFile', { ...file, origin: 'archived' });
    }
  }
  return swept;
}

/** The time limit starts anew whenever the archiver gets on with its backlog. */
export async function awaitArchiver(
  op: Operation,
  settings: BackupSettings,
  name: string,
): Promise<void> {
  const timeout = patienceOf(settings);
  const onStandby = await isStandby(settings.pgdata);
  // Another tool's trouble does not keep a backup from WAL that has come by the stream.
  const isBeside = op.arclogPath === undefined && (await hasOtherArchiver(settings));
  let position: string | null | undefined;
  let deadline = Date.now() + timeout;
  let probedAt = Date.now();

  for (let pause = 5; ; pause = Math.min(pause * 1.2, 250)) {
    const ready = onStandby ? [] : await readyFiles(settings.pgdata);
    const waiting = ready.includes(name);
    if ((!waiting || isBeside) && (await hasArrived(op, name))) return;

    if (waiting && ready[0] !== position) {
      position = ready[0];
      deadline = Date.now() + timeout;
    }
    // The archiver meets a bucket's outage too, and then sleeps before it tries again.
    const { outage } = op.repository.capabilities;
    if (outage && waiting && Date.now() - probedAt > SECOND) {
      await hasArrived(op, name);
      probedAt = Date.now();
    }
    if (outage?.isPatient) {
      deadline = Math.max(deadline, outage.troubledAt + ARCHIVER_SLEEP + timeout);
    }
    if (Date.now() > deadline) {
      // The primary's backlog cannot be seen from a standby's files, so the primary is asked.
      const state = await archiverState(op, settings);
      const behind = onStandby && state !== undefined && (state.lastArchived ?? '') < name;
      if (!behind || state.lastArchived === position) {
        throw waiting || behind
          ? stuckArchiver(name, await archiverStatus(settings.pgdata, state))
          : lostSegment(name, op);
      }
      position = state.lastArchived;
      deadline = Date.now() + timeout;
    }
    await sleep(pause, undefined, { signal: op.signal });
  }
}

async function hasArrived({ repository, arclogPath }: Operation, name: string): Promise<boolean> {
  const copied =
    arclogPath === undefined ? undefined : await ifExists(stat(join(arclogPath, name)));
  if (copied?.size === repository.cluster.walSegmentSize) return true;
  return (await repository.wal.storedSize(name)) !== undefined;
}

function stuckArchiver(
  segment: string,
  { backlog, lastArchived, lastFailed, lastFailedAt, error }: ArchiverStatus,
): PgmusterError {
  return new PgmusterError(
    'WAL_NOT_ARCHIVED',
    `the server has not archived ${segment}${error === null ? '' : `: ${error}`}`,
    {
      facts: { segment, backlog, lastArchived, lastFailed, lastFailedAt },
      hint: 'The server log has the output of archive_command, which says what to mend. If it is only slow, raise --archive-timeout.',
    },
  );
}

async function archiverState(
  op: Operation,
  settings: BackupSettings,
): Promise<ArchiverState | undefined> {
  try {
    await using session = await Session.open(settings.connection, op);
    return await readArchiverState(session);
  } catch {
    return undefined;
  }
}

function lostSegment(segment: string, { arclogPath }: Operation): PgmusterError {
  return new PgmusterError(
    'WAL_NOT_ARCHIVED',
    `${segment} is not in the archive, or is not whole`,
    {
      facts: { segment, arclogPath: arclogPath ?? null },
      hint: 'archive_command must call archive-push for this repository, or copy WAL as it is into ARCLOG_PATH. Beside another tool, keep "pgmuster stream" running. If WAL was lost, take a full backup.',
    },
  );
}
