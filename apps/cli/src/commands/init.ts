import { initRepository } from '#engine/init/init';
import { discoverPaths } from '#pg-rman/discover-paths';
import { required } from '#pg-rman/engine-settings';
import { INI_NAME, formatIni } from '#pg-rman/ini';
import { readControlFile } from '#postgres/control-file';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../run.js';

export async function run(call: CommandCall): Promise<void> {
  const { options, terminal, backupPath } = await Invocation.resolve(call.options, call.terminal);
  const pgdata = required(options, 'pgdata');
  const { systemIdentifier } = await readControlFile(pgdata);

  const discovered = await discoverPaths(pgdata, options.pgconfPath, terminal.log);
  const paths = {
    arclogPath: options.arclogPath ?? discovered.arclogPath,
    srvlogPath: options.srvlogPath ?? discovered.srvlogPath,
  };

  if (options.check) {
    terminal.log('info', `would make a repository in "${backupPath}"`);
  } else {
    const { store } = await initRepository(backupPath, pgdata);
    await store.put(INI_NAME, Buffer.from(formatIni(paths)));
    terminal.log('info', `made a repository in "${backupPath}"`);
  }

  if (paths.arclogPath === undefined) {
    terminal.log(
      'warning',
      `ARCLOG_PATH is not set, since archive_command names no directory; set it in ${INI_NAME}`,
    );
  } else {
    terminal.log('info', `ARCLOG_PATH is set to "${paths.arclogPath}"`);
  }
  terminal.log('info', `SRVLOG_PATH is set to "${paths.srvlogPath}"`);
  terminal.result({ backupPath, systemIdentifier: String(systemIdentifier), ...paths });
}
