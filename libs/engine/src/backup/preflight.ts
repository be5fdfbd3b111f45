import { stat } from 'node:fs/promises';

import type { BackupMode } from '#catalog/backup-record';
import { chooseParent, type ServerPosition } from '#catalog/parent-choice';
import { PgmusterError, hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';

import { assertStandardPages } from '../init/init.js';
import type { Operation } from '../operation.js';
import { assertWholeCluster } from '../partial-marker.js';
import { archiveDirectoryOf } from '../wal/archive-directory.js';
import type { AnyBackupSettings, BackupSettings } from './backup-settings.js';
import { readServerHistory } from './server-history.js';

/** Checks that the directory is of the repository's cluster, before anything is connected to. */
export async function checkDirectories(op: Operation, settings: BackupSettings): Promise<void> {
  const { pgdata } = settings;
  const { arclogPath } = op;
  const control = await readControlFile(pgdata).catch((error: unknown) => {
    // The exit code of a missing control file is for init; a backup's is the general one.
    if (!hasCode(error, 'CONTROL_FILE_MISSING')) throw error;
    throw new PgmusterError('WRONG_CLUSTER', error.message, error);
  });
  op.repository.assertCluster(control.systemIdentifier, `"${pgdata}"`);
  assertStandardPages(control);
  await assertWholeCluster(pgdata);

  if (arclogPath !== undefined && !(await ifExists(stat(arclogPath)))?.isDirectory()) {
    throw new PgmusterError('CLUSTER_NOT_READY', `the archive "${arclogPath}" is not a directory`, {
      facts: { arclogPath },
      hint: "Give the directory that archive_command copies WAL into. If the server now uses archive-push, remove ARCLOG_PATH from the repository's pg_rman.ini and from the environment.",
    });
  }
  const warning = await archiveDirectoryOf(op)?.warning();
  if (warning !== undefined) op.log('warning', warning);
}

export interface BackupIntent {
  readonly mode: BackupMode;
  readonly parentId: string | null;
}

/** The mode that the backup will have: a FULL when it cannot build on what is there. */
export async function settleMode(
  op: Operation,
  settings: BackupSettings,
  mode: BackupMode,
): Promise<BackupIntent> {
  if (mode === 'full') return { mode, parentId: null };

  const control = await readControlFile(settings.pgdata);
  const history = await readServerHistory(op, settings.pgdata, currentTimeline(control));
  return modeFor(op, settings, mode, { history, lsn: null, dataChecksums: control.dataChecksums });
}

/** The same, once it is known where the server is. */
export async function modeFor(
  op: Operation,
  settings: AnyBackupSettings,
  mode: 'incremental' | 'archive',
  server: ServerPosition & { readonly dataChecksums: boolean },
): Promise<BackupIntent> {
  try {
    const [parent] = chooseParent(await op.repository.records.recent(), mode, server);
    if (mode === 'archive' || parent!.content.dataChecksums === server.dataChecksums) {
      return { mode, parentId: parent!.id };
    }

    op.log('notice', 'taking a full backup, because data checksums were turned on or off');
  } catch (error) {
    if (!settings.fullOnError || !hasCode(error, 'NO_PARENT_BACKUP')) throw error;
    op.log('notice', `taking a full backup, because ${error.message}`);
  }
  return { mode: 'full', parentId: null };
}
