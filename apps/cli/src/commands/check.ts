import { PgmusterError } from '#common/errors';
import { checkSetUp, type Finding } from '#engine/check/check';
import { backupSettingsOf, keepLimitsOf } from '#pg-rman/engine-settings';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../run.js';

export async function run(call: CommandCall): Promise<void> {
  if (call.options.check) {
    throw usageError(
      'check has no dry run',
      'It switches one WAL segment, and changes nothing else.',
    );
  }
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  keepLimitsOf(options);

  const settings = await backupSettingsOf(options, await invocation.connection());
  await using op = await invocation.open();

  const findings = await checkSetUp(op, settings);
  terminal.result(findings, () => findings.map(describe).join('\n'));

  const failed = findings.find(({ status }) => status === 'failed');
  if (failed) {
    throw new PgmusterError(failed.code!, `${failed.name}: ${failed.message}`, {
      facts: failed.facts,
      hint: failed.fix!,
    });
  }
}

function describe({ status, name, message, fix }: Finding): string {
  const line = `${status.padEnd(9)}${name.padEnd(16)}${message}`;
  return fix === undefined ? line : `${line}\n${'fix: '.padStart(25)}${fix}`;
}
