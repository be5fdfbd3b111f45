import { nameOf } from '#catalog/backup-record';
import { summarizeDecision } from '#catalog/backup-summary';
import { expireWal } from '#engine/retention/expire-wal';
import { previewRemoval, removeBackups } from '#engine/retention/remove-backups';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import { describeDecision } from '../plan-layout.js';
import type { CommandCall } from '../call.js';
import { parseSelection } from '../selection.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const { options, terminal } = invocation;
  const selection = parseSelection(call.operands);
  if (!selection) {
    throw usageError(
      'delete needs a DATE',
      'Backups that started at or before that date are considered.',
    );
  }

  const request = { kind: 'delete', upTo: selection.start, force: options.force ?? false } as const;
  await using op = await invocation.open();

  if (options.check) {
    const decisions = await previewRemoval(op, request);
    terminal.result(decisions.map(summarizeDecision), () =>
      decisions.map(describeDecision).join('\n'),
    );
    return;
  }

  const decisions = await removeBackups(op, request);
  await expireWal(op);
  terminal.result(decisions.map(summarizeDecision));

  const concerned = decisions.filter(({ verdict }) => verdict !== 'recent');
  if (concerned.length === 0) terminal.log('notice', 'no backup started at or before that date');
  for (const { backup, keep, verdict, reason } of concerned) {
    if (keep) terminal.log('warning', `keeping ${nameOf(backup)}: ${reason}`);
    if (verdict === 'orphaned') {
      terminal.log('warning', `${nameOf(backup)} was deleted too: ${reason}`);
    }
  }
}
