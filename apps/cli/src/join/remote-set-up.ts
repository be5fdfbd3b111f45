import { stat } from 'node:fs/promises';

import type { ClusterEntry } from '#agent/agent-file';
import { settingsOf } from '#agent/cluster-settings';
import { reasonsOfRemote } from '#catalog/health/remote-reasons';
import { explain } from '#common/errors';
import { ifExists, runningAsRoot, type Owner } from '#common/files';
import type { Log } from '#common/log';
import { checkRemoteSetUp } from '#engine/check/check-remote';
import { attempt, outcomeOf, type Finding, type Outcome } from '#engine/check/finding';
import { judgeHosts } from '#engine/health/judge-hosts';
import { createRepository } from '#engine/init/init';
import { openOperation, type Operation, type Surroundings } from '#engine/operation';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { expandSettings, formatSavedConnection } from '#postgres/client/conninfo';
import { Session } from '#postgres/client/session';
import { survey } from '#postgres/client/survey';
import { assertPgCtlVersion, runProgram } from '#postgres/server/pg-ctl';
import { passphraseForNew } from '#repository/crypto/passphrase';
import { INI_NAME } from '#repository/layout';
import type { Repository } from '#repository/repository';
import { remoteBackupSettingsOf } from '#settings/engine-settings';
import { formatIni } from '#settings/ini';
import type { Options } from '#settings/table';

import { formatOf } from '../format-option.js';
import type { Entry } from './agent-draft.js';
import { identifyEntry, serverAmong, serversIn } from './remote-entry.js';

type RemoteEntry = NonNullable<ClusterEntry['remote']>;

/**
 * No data directory says whose a backup host's agent is. It is whoever owns its file, or else the
 * caller. Root gives way to "postgres", which the service runs as, since no drill's server runs as root.
 */
export async function backupHostsUser(file: string): Promise<Owner> {
  const owner = await ifExists(stat(file));
  if (owner && owner.uid !== 0) return owner;
  const own = { uid: process.getuid!(), gid: process.getgid!() };
  if (!runningAsRoot()) return own;
  const idOf = async (kind: string): Promise<number> =>
    Number(await runProgram('id', [kind, 'postgres'], { owner: undefined }));
  try {
    return { uid: await idOf('-u'), gid: await idOf('-g') };
  } catch {
    return own;
  }
}

/** As `adoptRepository`, with a server of the entry's list in place of a data directory. */
export async function adoptRemoteRepository(
  entry: Entry,
  existing: Repository | undefined,
  options: Options,
  log: Log,
  user: Owner,
): Promise<'made' | 'adopted'> {
  const server = await identifyEntry(entry, existing?.cluster.systemIdentifier, log);
  existing?.assertCluster(server.systemIdentifier, 'the server');
  if (existing && !(await existing.isUnfinished())) return 'adopted';

  const encrypt = existing ? existing.cipher !== undefined : options.encrypt;
  const passphrase = await passphraseForNew({ encrypt, passphraseFile: entry['passphraseFile'] });
  if (options.check) return 'made';
  const { store, format } = await createRepository(
    entry['backupPath']!,
    server,
    user,
    passphrase,
    undefined,
    formatOf(options),
  );
  // With these, commands on this host need only -B. The releases that share format 1 refuse such keys.
  const saved = { remote: 'true', remoteConnection: formatSavedConnection(serversIn(entry)) };
  await store.put(INI_NAME, Buffer.from(formatIni(format === 1 ? {} : saved)));
  return 'made';
}

/** Before the agent has had the cluster, these checks would only advise doing its work by hand. */
const NOT_YET: Readonly<Record<string, string>> = {
  stream: 'the agent runs it',
  backups: 'there is none yet; "pgmuster fleet backup" takes one',
};

/** What "check --remote" finds on the primary, and what only a backup host needs. */
export async function checkRemoteEntry(
  cluster: ClusterEntry,
  remote: RemoteEntry,
  surroundings: Surroundings,
): Promise<Finding[]> {
  const all = await settingsOf(cluster, surroundings.log);
  await using op = await openOperation(all, surroundings);
  const server = await serverAmong(remote.servers, op.repository.cluster.systemIdentifier, op.log);
  const findings = await checkRemoteSetUp(op, await remoteBackupSettingsOf(all, server), all.slot);
  const isNew = cluster.stream && (await op.repository.records.load()).backups.length === 0;
  return [
    ...(remote.servers.length > 1
      ? [await attempt(op, 'hosts', () => checkHosts(op, remote))]
      : []),
    ...findings.map((finding) =>
      isNew && NOT_YET[finding.name] && finding.status === 'warning'
        ? { name: finding.name, status: 'skipped' as const, message: NOT_YET[finding.name]! }
        : finding,
    ),
    await attempt(op, 'programs', () => checkPrograms(op, cluster)),
    await attempt(op, 'sql login', () => checkSqlLogin(op, server, remote)),
  ];
}

async function checkHosts(op: Operation, { servers }: RemoteEntry): Promise<Outcome> {
  const answers = await survey(servers, 'replication', op.log);
  const { status } = judgeHosts(answers, op.repository.cluster.systemIdentifier);
  return outcomeOf(
    [...reasonsOfRemote(status)].map(({ message, hint }) => [message, hint]),
    status.servers.map(({ address, state }) => `${address} is a ${state}`).join(', '),
  );
}

async function checkPrograms(op: Operation, { pgBin, settings }: ClusterEntry): Promise<Outcome> {
  const { majorVersion } = op.repository.cluster;
  try {
    await assertPgCtlVersion({ pgdata: settings.backupPath, pgBin }, majorVersion);
    return `this host can start PostgreSQL ${majorVersion}`;
  } catch (error) {
    return {
      message: `backups work, but no drill, copy, rescue or revert: ${explain(error).message}`,
      fix: `Install the server programs of PostgreSQL ${majorVersion} here, with the cluster's extensions, and run this command again. --pg-bin names their folder.`,
    };
  }
}

async function checkSqlLogin(
  op: Operation,
  server: ConnectionSettings,
  { sqlLogin }: RemoteEntry,
): Promise<Outcome> {
  const own = await expandSettings(server);
  // The variable has the password for replication, and the agent will not have it.
  const variables = { ...own.variables, PGPASSWORD: '' };
  const connection = { dbname: 'postgres', ...own, ...sqlLogin, variables };
  const fix =
    "If they are wanted, run this command again with --sql-username and a superuser's name, and let that role in from this host.";
  try {
    await using session = await Session.open(connection, op);
    const { answer } = await session.one<{ answer: string }>(
      `SELECT current_setting('is_superuser') AS answer`,
    );
    if (answer === 'on') return `"${connection.username}" can rescue and revert`;
    return { message: `"${connection.username}" is no superuser, so it cannot revert`, fix };
  } catch (error) {
    // A login that was asked for must work.
    if (sqlLogin) {
      throw explain(error).amended({
        hint: 'Check the role and pg_hba.conf, and run this command again with its password in PGMUSTER_SQL_PASSWORD.',
      });
    }
    return {
      message: `"${own.username}" may not log in for SQL, so there are no rescues or reverts`,
      fix,
    };
  }
}
