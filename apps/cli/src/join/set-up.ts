import { userInfo } from 'node:os';

import { hasCode } from '#common/errors';
import { handOverTo, type Owner } from '#common/files';
import { EXECUTABLE } from '#common/installation';
import type { Log } from '#common/log';
import { checkSetUp } from '#engine/check/check';
import type { Finding } from '#engine/check/finding';
import { initRepository } from '#engine/init/init';
import { openOperation, openRepository, type Surroundings } from '#engine/operation';
import type { ArchivingChoice } from '#engine/wal/archiving-plan';
import { readControlFile } from '#postgres/cluster/control-file';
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
import { formatOf } from '../format-option.js';
import type { Entry } from './agent-draft.js';
import { configureArchiving, inJoinsTerms } from './archiving.js';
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
  const { store } = await initRepository(
    backupPath,
    pgdata,
    passphrase,
    undefined,
    formatOf(options),
  );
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
  { configure, choice }: { configure: boolean; choice: ArchivingChoice | undefined },
  surroundings: Surroundings,
): Promise<Finding[]> {
  if (cluster.remote) return checkRemoteEntry(cluster, cluster.remote, surroundings);
  const all = await settingsOf(cluster, surroundings.log);
  const settings = await backupSettingsOf(all, cluster.connection);
  await using op = await openOperation(all, surroundings);
  const isSet = configure && (await configureArchiving(op, settings, cluster, choice));
  const fix = `Restart the server${cluster.patroni ? 's with "patronictl restart"' : ''}, which is all that it still needs.`;
  const findings = await checkSetUp(op, settings, cluster.patroni);
  return findings.map((finding) => {
    if (finding.facts?.['otherArchiver']) return inJoinsTerms(finding, cluster);
    return isSet && finding.facts?.['archive_mode'] ? { ...finding, fix } : finding;
  });
}
