import { stat } from 'node:fs/promises';

import type { BackupMode } from '#catalog/backup-record';
import { chooseParent } from '#catalog/parent-choice';
import { PgmusterError, hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import { readServerFacts, type ServerFacts } from '#postgres/backup-protocol';
import { currentTimeline, readControlFile, type ControlFile } from '#postgres/control-file';
import { formatLsn, parseLsn } from '#postgres/lsn';
import type { Session } from '#postgres/session';

import { assertStandardPages } from '../init/init.js';
import type { Operation } from '../operation.js';
import type { BackupSettings } from './backup-settings.js';
import { readServerHistory } from './server-history.js';

/** Checks that the directory is of the repository's cluster, before anything is connected to. */
export async function checkDirectories(op: Operation, settings: BackupSettings): Promise<void> {
  const [{ pgdata }, { arclogPath }] = [settings, op];
  const control = await readControlFile(pgdata).catch((error: unknown) => {
    // The exit code of a missing control file is for init; a backup's is the general one.
    if (!hasCode(error, 'CONTROL_FILE_MISSING')) throw error;
    throw new PgmusterError('WRONG_CLUSTER', error.message, error);
  });
  op.repository.assertCluster(control.systemIdentifier, `"${pgdata}"`);
  assertStandardPages(control);

  if (arclogPath !== undefined && !(await ifExists(stat(arclogPath)))?.isDirectory()) {
    throw new PgmusterError('CLUSTER_NOT_READY', `the archive "${arclogPath}" is not a directory`, {
      facts: { arclogPath },
      hint: 'Give the directory that archive_command copies WAL into.',
    });
  }
}

/** Checks that the server is the one that runs on the data directory, and that it archives. */
export async function checkServer(
  op: Operation,
  session: Session,
  pgdata: string,
): Promise<ServerFacts> {
  const server = await readServerFacts(session);
  op.repository.assertCluster(server.systemIdentifier, 'the server');

  if (server.inRecovery) {
    throw new PgmusterError('CLUSTER_NOT_READY', 'the server is in recovery', {
      hint: 'Back up the primary, or finish the recovery with "SELECT pg_wal_replay_resume()".',
    });
  }
  if (server.archiveMode === 'off' || server.walLevel === 'minimal') {
    throw new PgmusterError('CLUSTER_NOT_READY', 'the server does not archive its WAL', {
      facts: { archive_mode: server.archiveMode, wal_level: server.walLevel },
      hint: 'Set archive_mode = on, an archive_command and wal_level = replica, then restart it.',
    });
  }

  await readMatchingControl(session, pgdata);
  return server;
}

/** A clone has the same system identifier, but not the server's latest checkpoint. */
export async function readMatchingControl(session: Session, pgdata: string): Promise<ControlFile> {
  for (let attempt = 1; ; attempt++) {
    const { lsn } = await session.one<{ lsn: string }>(
      'SELECT checkpoint_lsn::text AS lsn FROM pg_control_checkpoint()',
    );
    const control = await readControlFile(pgdata);
    if (control.checkpoint === parseLsn(lsn)) return control;

    // A checkpoint can end between the two reads, but hardly every time.
    if (attempt === 20) {
      throw new PgmusterError('WRONG_CLUSTER', `the server does not run on "${pgdata}"`, {
        facts: { serverCheckpoint: lsn, directoryCheckpoint: formatLsn(control.checkpoint) },
        hint: 'That directory is a copy of the cluster. Check the data directory and the port.',
      });
    }
  }
}

/** The mode that the backup will have: a FULL when it cannot build on what is there. */
export async function settleMode(
  op: Operation,
  settings: BackupSettings,
  mode: BackupMode,
): Promise<BackupMode> {
  if (mode === 'full') return mode;

  const control = await readControlFile(settings.pgdata);
  const history = await readServerHistory(op, settings.pgdata, currentTimeline(control));
  try {
    const [parent] = chooseParent(await op.repository.records.load(), mode, { history, lsn: null });
    if (mode === 'archive' || parent!.content.dataChecksums === control.dataChecksums) return mode;

    op.log('notice', 'taking a full backup, because data checksums were turned on or off');
  } catch (error) {
    if (!settings.fullOnError || !hasCode(error, 'NO_PARENT_BACKUP')) throw error;
    op.log('notice', `taking a full backup, because ${error.message}`);
  }
  return 'full';
}
