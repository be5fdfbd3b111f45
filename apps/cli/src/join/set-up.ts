import { userInfo } from 'node:os';

import pg from 'pg';

import { hasCode } from '#common/errors';
import { handOverTo, type Owner } from '#common/files';
import { EXECUTABLE } from '#common/installation';
import type { Log } from '#common/log';
import type { BackupSettings } from '#engine/backup/backup-settings';
import { checkSetUp } from '#engine/check/check';
import type { Finding } from '#engine/check/finding';
import { initRepository } from '#engine/init/init';
import {
  openOperation,
  openRepository,
  type Operation,
  type Surroundings,
} from '#engine/operation';
import { accessOf, pushSettings } from '#engine/wal/server-command';
import { Patroni, type PatroniAccess } from '#patroni/client';
import { isRunByPatroni } from '#patroni/layout';
import { Session } from '#postgres/client/session';
import { readControlFile } from '#postgres/cluster/control-file';
import { isOff } from '#postgres/conf/conf-file';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { runProgram } from '#postgres/server/pg-ctl';
import { passphraseForNew } from '#repository/crypto/passphrase';
import { INI_NAME } from '#repository/layout';
import { refuseOldCatalog } from '#settings/catalog-files';
import { discoverPaths } from '#settings/discover-paths';
import { backupSettingsOf } from '#settings/engine-settings';
import { formatIni } from '#settings/ini';
import type { Options } from '#settings/table';

import type { ClusterEntry } from '#agent/agent-file';
import { settingsOf } from '#agent/cluster-settings';
import type { Entry } from './agent-draft.js';
import { isRemote } from './remote-entry.js';
import { adoptRemoteRepository, checkRemoteEntry } from './remote-set-up.js';

/** Makes the cluster's repository, or takes the one that is there if it is this cluster's. It finishes one that was only begun. */
export async function adoptRepository(
  entry: Entry,
  options: Options,
  log: Log,
  user: Owner,
): Promise<'made' | 'adopted'> {
  const { passphraseFile, pgconfPath } = entry;
  const backupPath = entry['backupPath']!;
  const pgdata = entry['pgdata']!;
  await refuseOldCatalog(backupPath);
  const existing = await openRepository({ backupPath, passphraseFile }).catch((error: unknown) => {
    if (!hasCode(error, 'REPOSITORY_NOT_FOUND')) throw error;
  });
  if (isRemote(entry)) {
    return adoptRemoteRepository(entry, existing || undefined, options, log, user);
  }
  if (existing) {
    existing.assertCluster((await readControlFile(pgdata)).systemIdentifier, `"${pgdata}"`);
    if (!(await existing.isUnfinished())) return 'adopted';
  }

  const encrypt = existing ? existing.cipher !== undefined : options.encrypt;
  const passphrase = await passphraseForNew({ encrypt, passphraseFile });
  const paths = await discoverPaths(pgdata, pgconfPath, log);
  if (options.check) return 'made';
  const { store } = await initRepository(backupPath, pgdata, passphrase);
  await store.put(INI_NAME, Buffer.from(formatIni({ ...paths })));
  return 'made';
}

type Rooted = typeof process & { initgroups(user: number, group: number): void };

/** Root goes on as the clusters' owner, whom peer authentication lets in, and whose rights are the ones to check. */
export async function becomeAgentsUser(user: Owner): Promise<void> {
  const owner = handOverTo(user);
  const mayLoad =
    owner &&
    (await runProgram('test', ['-r', EXECUTABLE], { owner }).then(
      () => true,
      () => false,
    ));
  if (!mayLoad) return;

  (process as Rooted).initgroups(owner.uid, owner.gid);
  process.setgid!(owner.gid);
  process.setuid!(owner.uid);
  const { username, homedir } = userInfo();
  Object.assign(process.env, { HOME: homedir, USER: username });
}

/** With the entry as the agent will read it. */
export async function checkEntry(
  cluster: ClusterEntry,
  configures: boolean,
  surroundings: Surroundings,
): Promise<Finding[]> {
  if (cluster.remote) return checkRemoteEntry(cluster, cluster.remote, surroundings);
  const all = await settingsOf(cluster, surroundings.log);
  const settings = await backupSettingsOf(all, cluster.connection);
  await using op = await openOperation(all, surroundings);
  const isSet = configures && (await configureArchiving(op, settings, cluster.patroni));
  const fix = `Restart the server${cluster.patroni ? 's with "patronictl restart"' : ''}, which is all that it still needs.`;
  const findings = await checkSetUp(op, settings, cluster.patroni);
  return findings.map((finding) =>
    isSet && finding.facts?.['archive_mode'] ? { ...finding, fix } : finding,
  );
}

/** Another program's archive_command stays, since its backups rest on that. Says whether all is set now. */
async function configureArchiving(
  op: Operation,
  settings: BackupSettings,
  patroni: PatroniAccess | undefined,
): Promise<boolean> {
  const conf = await readConfiguration(settings.pgdata, settings.pgconfPath);
  const now = (name: string): string => lastSetting(conf, name)?.value.trim() ?? '';
  const push = pushSettings(accessOf(op));
  const isUnset =
    now('archive_library') === '' &&
    /^((\/usr)?\/bin\/)?(true|:|cd \.|)$/.test(now('archive_command'));
  const changes = {
    ...(now('wal_level') === 'minimal' && { wal_level: 'replica' }),
    ...(isOff(now('archive_mode') || 'off') && { archive_mode: push.archive_mode }),
    ...(isUnset && { archive_command: push.archive_command }),
  };
  if (!isUnset && !now('archive_command').includes('archive-push')) {
    op.log('notice', 'the server has a way of archiving already, which stays as it is');
  }
  if (Object.keys(changes).length === 0) return true;

  if (patroni) {
    await new Patroni(patroni, op.signal).patchConfig({ postgresql: { parameters: changes } });
  } else if (await isRunByPatroni(settings.pgdata)) {
    op.log('warning', 'nothing is set, since Patroni runs this server: give --patroni-url');
    return false;
  } else {
    await using session = await Session.open(settings.connection, op);
    const { identifier } = await session.one<{ identifier: string }>(
      'SELECT system_identifier::text AS identifier FROM pg_control_system()',
    );
    op.repository.assertCluster(BigInt.asUintN(64, BigInt(identifier)), 'the server');
    for (const [name, text] of Object.entries(changes)) {
      await session.queryAlone(`ALTER SYSTEM SET ${name} = ${pg.escapeLiteral(text)}`);
    }
    await session.query('SELECT pg_reload_conf()');
  }

  op.log('info', `has set ${Object.keys(changes).join(' and ')}${patroni ? ' in Patroni' : ''}`);
  if ('archive_mode' in changes || 'wal_level' in changes) {
    op.log(
      'notice',
      `that takes effect when you restart the server${patroni ? 's, with "patronictl restart"' : ''}`,
    );
  }
  return true;
}
