import type { Log } from '#common/log';
import { openRepository } from '#engine/operation';
import { choosePrimary, chosen } from '#postgres/client/choose-server';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { survey } from '#postgres/client/survey';
import type { Options } from '#settings/table';

/** The primary among the servers that -h names. Until a repository knows their cluster, they must all be of one. */
export async function findPrimary(
  servers: readonly ConnectionSettings[],
  { backupPath, passphraseFile, afterPgUpgrade }: Options,
  protocol: 'sql' | 'replication',
  log: Log,
): Promise<ConnectionSettings> {
  // The command itself opens the repository too, and reports what is wrong with it.
  const repository =
    backupPath === undefined || afterPgUpgrade
      ? undefined
      : await openRepository({ backupPath, passphraseFile }).catch(() => undefined);
  const answers = await survey(servers, protocol, log);
  const primary = chosen(choosePrimary(answers, repository?.cluster.systemIdentifier));
  log('info', `the primary is ${primary.address}`);
  return primary.connection;
}
