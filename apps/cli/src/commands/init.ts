import { initRepository } from '#engine/init/init';
import { quoteCommand, secretVariables, serverCommand } from '#engine/wal/server-command';
import { discoverPaths } from '#pg-rman/discover-paths';
import { required } from '#pg-rman/engine-settings';
import { INI_NAME, formatIni } from '#pg-rman/ini';
import { confLine } from '#postgres/conf-file';
import { readControlFile } from '#postgres/control-file';
import { passphraseForNew } from '#repository/passphrase';
import { locationAt } from '#storage/open-store';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../run.js';

export async function run(call: CommandCall): Promise<void> {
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
    terminal.log('info', `would make a repository in "${backupPath}"`);
  } else {
    const { store } = await initRepository(backupPath, pgdata, passphrase);
    await store.put(INI_NAME, Buffer.from(formatIni(paths)));
    terminal.log('info', `made a repository in "${backupPath}"`);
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

  const push = quoteCommand(serverCommand('archive-push', access));
  const settings = ['archive_mode = on', confLine('archive_command', `${push} %p`)];
  const advice =
    paths.arclogPath === undefined
      ? 'ARCLOG_PATH is not set, so the server must push its WAL'
      : 'to have the server push its WAL instead';
  terminal.log(
    paths.arclogPath === undefined ? 'warning' : 'info',
    `${advice}: put these lines in postgresql.conf, restart it, and run "pgmuster check"`,
  );

  const result = { backupPath, systemIdentifier: String(systemIdentifier), ...paths, settings };
  terminal.result(result, () =>
    options.quiet && paths.arclogPath !== undefined ? '' : settings.join('\n'),
  );
}
