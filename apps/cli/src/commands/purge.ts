import { nameOf } from '#catalog/backup-record';
import { summarize } from '#catalog/backup-summary';
import { purgeBackups } from '#engine/retention/remove-backups';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  await using op = await invocation.open();

  const backups = await purgeBackups(op, options.check ?? false);
  if (options.check) {
    terminal.result(backups.map(summarize), () =>
      backups.map((backup) => `would purge ${nameOf(backup)}`).join('\n'),
    );
    return;
  }

  for (const backup of backups) terminal.log('info', `purged ${nameOf(backup)}`);
  terminal.result(backups.map(summarize));
}
