import { nameOf } from '#catalog/backup-record';
import { summarize } from '#catalog/backup-summary';
import { settleInterrupted } from '#engine/removal/leftovers';
import {
  assertAllReadable,
  awaitsValidation,
  corruptBackups,
  validateBackups,
} from '#engine/validate/validate';
import { validateWal } from '#engine/validate/validate-wal';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../run.js';
import { parseSelection } from '../selection.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  const select = parseSelection(call.operands)?.includes ?? (() => true);
  const recheck = options.recheck ?? false;
  await using op = await invocation.open();

  if (options.check) {
    const { backups } = await op.repository.records.load();
    const due = backups.filter((backup) => select(backup) && awaitsValidation(backup, recheck));
    terminal.result(due.map(summarize), () =>
      due.map((backup) => `would validate ${nameOf(backup)}`).join('\n'),
    );
    return;
  }

  if (recheck) op.pool.warmUp();
  await settleInterrupted(op);
  const judged = await validateBackups(op, { select, recheck });
  terminal.result(judged.map(summarize));
  if (judged.length === 0) {
    terminal.log(
      'info',
      recheck
        ? 'there is no backup to validate'
        : 'no backup awaits validation; --recheck reads validated ones again',
    );
  }

  const corrupt = judged.filter(({ status }) => status === 'CORRUPT');
  // With a DATE only those backups are asked about.
  const [wal] = await Promise.allSettled([call.operands.length === 0 && validateWal(op, recheck)]);
  if (corrupt.length > 0) throw corruptBackups(corrupt);
  if (wal.status === 'rejected') throw wal.reason;
  if (recheck && call.operands.length === 0) assertAllReadable(await op.repository.records.load());
}
