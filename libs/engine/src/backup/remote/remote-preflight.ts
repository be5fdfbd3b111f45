import type { BackupMode } from '#catalog/backup-record';
import { describeRemote, overRemote, type RemoteServer } from '#postgres/client/remote-server';
import type { Replication } from '#postgres/client/replication';
import { parseHistory } from '#postgres/wal/timeline';

import { assertStandardPages } from '../../init/init.js';
import type { Operation } from '../../operation.js';
import type { RemoteBackupSettings } from '../backup-settings.js';
import { modeFor, type BackupIntent } from '../preflight.js';

/** Checks that the server is of the repository's cluster. */
export async function checkRemote(op: Operation, link: Replication): Promise<RemoteServer> {
  const server = await describeRemote(link);
  op.repository.assertCluster(server.systemIdentifier, 'the server');
  assertStandardPages(server);
  return server;
}

/** The mode that the backup will have. It stores nothing. */
export async function settleRemoteMode(
  op: Operation,
  settings: RemoteBackupSettings,
  link: Replication,
  { timeline, position, dataChecksums }: RemoteServer,
  mode: BackupMode,
): Promise<BackupIntent> {
  if (mode === 'full') return { mode, parentId: null };
  const history = parseHistory(timeline, timeline === 1 ? '' : await link.history(timeline));
  return modeFor(op, settings, mode, { history, lsn: BigInt(position), dataChecksums });
}

export function preflightRemote(
  op: Operation,
  settings: RemoteBackupSettings,
  mode: BackupMode,
): Promise<BackupIntent> {
  return overRemote(op, settings.connection, async (link) =>
    settleRemoteMode(op, settings, link, await checkRemote(op, link), mode),
  );
}
