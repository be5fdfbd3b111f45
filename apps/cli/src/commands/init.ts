import { existsSync } from 'node:fs';

import { explain } from '#common/errors';
import type { Log } from '#common/log';
import { initRepository } from '#engine/init/init';
import { pushSettings, secretVariables } from '#engine/wal/server-command';
import { editConfig, isRunByPatroni } from '#patroni/layout';
import { INI_NAME } from '#repository/layout';
import { hintAtVersions } from '#repository/lost-repository';
import { discoverPaths } from '#settings/discover-paths';
import { required } from '#settings/engine-settings';
import { formatIni } from '#settings/ini';
import { confLine } from '#postgres/conf/conf-file';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { readControlFile } from '#postgres/cluster/control-file';
import { passphraseForNew } from '#repository/crypto/passphrase';
import { locationAt, openStore } from '#storage/open-store';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<void> {
  if (call.options.afterPgUpgrade) return (await import('./after-pg-upgrade.js')).run(call);
  if (call.options.oldPgdata !== undefined) {
    throw usageError('--old-pgdata needs --after-pg-upgrade');
  }
  const { options, terminal, backupPath } = await Invocation.resolve(call.options, call.terminal);
  const pgdata = required(options, 'pgdata');
  const { systemIdentifier } = await readControlFile(pgdata);
  const passphrase = await passphraseForNew(options);

  const discovered = await discoverPaths(pgdata, options.pgconfPath, terminal.log);
  const paths = {
    arclogPath: options.arclogPath ?? discovered.arclogPath,
    srvlogPath: options.srvlogPath ?? discovered.srvlogPath,
  };

  if (options.check) {
    await sayWhatInitWouldDo(backupPath, terminal.log);
  } else {
    const { store } = await initRepository(backupPath, pgdata, passphrase, options.lockDays);
    await store.put(INI_NAME, Buffer.from(formatIni(paths)));
    terminal.log('info', `made a repository in "${backupPath}"`);
    if (options.lockDays !== undefined) {
      terminal.log(
        'notice',
        `all that a backup needs will be locked for ${options.lockDays} day(s) after it, and nobody can lift that`,
      );
    }
    const past = await hintAtVersions(store);
    if (past) {
      terminal.log('warning', `the bucket has versions of an earlier repository here.${past}`);
    }
    if (passphrase !== undefined) {
      terminal.log(
        'notice',
        'it is encrypted: keep the passphrase on another host too, since nothing can be restored without it',
      );
    }
  }

  if (paths.arclogPath !== undefined) {
    terminal.log('info', `ARCLOG_PATH is set to "${paths.arclogPath}"`);
  }
  terminal.log('info', `SRVLOG_PATH is set to "${paths.srvlogPath}"`);

  const access = {
    location: locationAt(backupPath),
    encrypted: passphrase !== undefined,
    passphraseFile: options.passphraseFile,
  };
  for (const name of secretVariables(access)) {
    terminal.log(
      'warning',
      `archive_command needs ${name} in the server's environment, unless that secret is moved to a file`,
    );
  }

  const push = pushSettings(access);
  const settings = ['archive_mode = on', confLine('archive_command', push.archive_command)];
  const advice =
    paths.arclogPath === undefined
      ? 'ARCLOG_PATH is not set, so the server must push its WAL'
      : 'to have the server push its WAL instead';
  terminal.log(
    paths.arclogPath === undefined ? 'warning' : 'info',
    `${advice}: put these lines in postgresql.conf, restart it, and run "pgmuster check"`,
  );

  if (paths.arclogPath === undefined && (await archivesElsewhere(pgdata, options.pgconfPath))) {
    terminal.log(
      'warning',
      "these lines replace the server's present archive_command. If other backups rest on that, keep both: join the two commands with &&",
    );
  }

  if (await isRunByPatroni(pgdata)) {
    terminal.log(
      'notice',
      `Patroni rewrites postgresql.conf, so set them with: ${editConfig(push)}`,
    );
  }

  const result = { backupPath, systemIdentifier: String(systemIdentifier), ...paths, settings };
  terminal.result(result, () =>
    options.quiet && paths.arclogPath !== undefined ? '' : settings.join('\n'),
  );
}

/** Never fails, since --check is also how the settings for an existing repository are printed. */
async function sayWhatInitWouldDo(backupPath: string, log: Log): Promise<void> {
  try {
    const store = openStore(locationAt(backupPath));
    const { directory } = store.capabilities;
    const isNew = directory !== undefined && !existsSync(directory);
    const names = isNew ? [] : await store.children('');
    if (names.every((name) => name.startsWith('.'))) {
      log('info', `would make a repository in "${backupPath}"`);
    } else log('notice', `"${backupPath}" is not empty, so no new repository can be made there`);
  } catch (error) {
    log('warning', `"${backupPath}" cannot be looked at: ${explain(error).message}`);
  }
}

/** Whether another program's command is set. It is not shown, since it may hold a secret. */
async function archivesElsewhere(pgdata: string, pgconfPath: string | undefined): Promise<boolean> {
  const conf = await readConfiguration(pgdata, pgconfPath).catch(() => undefined);
  const command = (conf && lastSetting(conf, 'archive_command')?.value) ?? '';
  return /%p/.test(command) && !command.includes('archive-push');
}
