import { initRepository } from '#engine/init/init';
import { planArchiving } from '#engine/wal/archiving-plan';
import { pushSettings, secretVariables } from '#engine/wal/server-command';
import { INI_NAME } from '#repository/layout';
import { discoverPaths } from '#settings/discover-paths';
import { required } from '#settings/engine-settings';
import { formatIni } from '#settings/ini';
import { archiverSettingsIn } from '#postgres/conf/archiver';
import { readConfiguration } from '#postgres/conf/configuration';
import { readControlFile } from '#postgres/cluster/control-file';
import { passphraseForNew } from '#repository/crypto/passphrase';
import { locationAt } from '#storage/open-store';

import { usageError } from '../arguments.js';
import { adviseOnArchiving } from '../archiving-advice.js';
import { archivingChoiceOf, choiceNeeded } from '../archiving.js';
import { formatOf } from '../format-option.js';
import { Invocation } from '../invocation.js';
import { announceRepository, sayWhatInitWouldDo } from '../new-repository.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<void> {
  const choice = archivingChoiceOf(call.options);
  if (call.options.afterPgUpgrade) return (await import('./after-pg-upgrade.js')).run(call);
  if (call.options.oldPgdata !== undefined) {
    throw usageError('--old-pgdata needs --after-pg-upgrade');
  }
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal, backupPath } = invocation;
  if (options.remote) return (await import('./init-remote.js')).initRemote(invocation);
  const pgdata = required(options, 'pgdata');
  const { systemIdentifier } = await readControlFile(pgdata);
  const passphrase = await passphraseForNew(options);
  const format = formatOf(options);

  const discovered = await discoverPaths(pgdata, options.pgconfPath, terminal.log);
  const paths = {
    arclogPath: options.arclogPath ?? discovered.arclogPath,
    srvlogPath: options.srvlogPath ?? discovered.srvlogPath,
  };

  const access = {
    location: locationAt(backupPath),
    encrypted: passphrase !== undefined,
    passphraseFile: options.passphraseFile,
  };
  const conf = await readConfiguration(pgdata, options.pgconfPath);
  const { archive_command: push } = pushSettings(access);
  const plan = planArchiving(archiverSettingsIn(conf), choice, push);
  if (plan.action === 'ask' && choice !== undefined) throw choiceNeeded(pgdata, plan, '"init"');

  if (options.check) {
    await sayWhatInitWouldDo(backupPath, terminal.log);
  } else {
    const { store } = await initRepository(
      backupPath,
      pgdata,
      passphrase,
      options.lockDays,
      format,
    );
    await store.put(INI_NAME, Buffer.from(formatIni(paths)));
    await announceRepository(invocation, store, passphrase);
  }

  if (paths.arclogPath !== undefined) {
    terminal.log('info', `ARCLOG_PATH is set to "${paths.arclogPath}"`);
  }
  terminal.log('info', `SRVLOG_PATH is set to "${paths.srvlogPath}"`);

  for (const name of 'settings' in plan || choice === undefined ? secretVariables(access) : []) {
    terminal.log(
      'warning',
      `archive_command needs ${name} in the server's environment, unless that secret is moved to a file`,
    );
  }

  const settings = await adviseOnArchiving(
    plan,
    { pgdata, conf, ...paths, unasked: choice === undefined ? push : undefined },
    terminal.log,
  );
  const result = { backupPath, systemIdentifier: String(systemIdentifier), ...paths, settings };
  terminal.result(result, () =>
    options.quiet && paths.arclogPath !== undefined ? '' : settings.join('\n'),
  );
}
