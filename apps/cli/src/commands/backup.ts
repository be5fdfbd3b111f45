import { summarize } from '#catalog/backup-summary';
import { hasLimit, type RetentionPolicy } from '#catalog/retention-policy';
import { hasCode } from '#common/errors';
import { preflightBackup, takeBackup } from '#engine/backup/backup';
import type { Operation } from '#engine/operation';
import { expireWal } from '#engine/removal/expire-wal';
import { removeBackups } from '#engine/removal/remove-backups';
import { backupSettingsOf, required, retentionOf } from '#pg-rman/engine-settings';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../run.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  const mode = required(options, 'backupMode');
  const settings = backupSettingsOf(options, invocation.connection);
  const policy = retentionOf(options);
  await using op = await invocation.open();

  if (options.check) {
    const planned = await preflightBackup(op, settings, mode);
    terminal.result(
      { mode: planned },
      () => `would take a backup of "${settings.pgdata}" in ${planned} mode`,
    );
    return;
  }

  const backup = await takeBackup(op, settings, { mode });
  terminal.result(summarize(backup));
  if (hasLimit(policy)) await applyRetention(op, policy);
  terminal.log('info', 'run "pgmuster validate" now: only a validated backup is built on');
}

async function applyRetention(op: Operation, policy: RetentionPolicy): Promise<void> {
  try {
    await removeBackups(op, { kind: 'retention', policy });
    await expireWal(op);
  } catch (error) {
    if (!hasCode(error, 'LOCKED')) throw error;
    op.log('warning', `retention is left to the next backup: ${error.message}`);
  }
}
