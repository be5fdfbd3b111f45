import { nameOf, type BackupRecord } from '#catalog/backup-record';
import { summarize } from '#catalog/backup-summary';
import { describePin } from '#catalog/pin';
import { parseTimeSpan } from '#common/time';
import { setPin } from '#engine/retention/pins';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';
import { findBackup, parseSelection } from '../selection.js';

export async function pin(call: CommandCall): Promise<void> {
  const { note = '', until: text } = call.options;
  const until = text === undefined ? null : parseTimeSpan(text).end;
  if (until !== null && until <= Date.now()) {
    throw usageError(`"${text}" has passed`, 'Give --until a time to come, or leave it out.');
  }
  await change(call, { note, until });
}

export function unpin(call: CommandCall): Promise<void> {
  return change(call, null);
}

async function change(call: CommandCall, wanted: BackupRecord['pin']): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  if (call.operands.length === 0) {
    throw usageError('a pin needs a DATE', 'Give the start time or the id of one backup.');
  }

  await using op = await invocation.open({
    moment: { backup: parseSelection(call.operands)?.includes },
  });
  const backup = findBackup(await op.repository.records.load(), call.operands);
  const changed = options.check ? { ...backup, pin: wanted } : await setPin(op, backup, wanted);

  const state = wanted ? `pinned${describePin(wanted)}` : 'without a pin';
  terminal.result(summarize(changed));
  terminal.log('info', `${nameOf(backup)} ${options.check ? 'would be' : 'is'} ${state}`);
}
