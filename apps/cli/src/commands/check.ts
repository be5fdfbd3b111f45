import { checkSetUp } from '#engine/check/check';
import { checkRemoteSetUp } from '#engine/check/check-remote';
import {
  backupSettingsOf,
  keepLimitsOf,
  patroniAccessOf,
  remoteBackupSettingsOf,
} from '#settings/engine-settings';

import { usageError } from '../arguments.js';
import { assertNoneFailed, describeFinding } from '../findings.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';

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

  const settings = await (options.remote ? remoteBackupSettingsOf : backupSettingsOf)(
    options,
    await invocation.connection(),
  );
  await using op = await invocation.open();

  const findings = settings.remote
    ? await checkRemoteSetUp(op, settings, options.slot, options.maxAge)
    : await checkSetUp(op, settings, patroniAccessOf(options), options.slot, options.maxAge);
  terminal.result(findings, () => findings.map(describeFinding).join('\n'));
  assertNoneFailed(findings);
}
