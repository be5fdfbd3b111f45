import { upgradeRepository } from '#engine/upgrade/upgrade';

import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  await using op = await invocation.open();
  const isDry = options.check === true;

  const result = await upgradeRepository(op.repository, terminal.log, { isDry });
  if (result.changed && !isDry) {
    terminal.log(
      'notice',
      'pgmuster 0.2.0 and older now refuse it. Its mirrors follow at their next run',
    );
  }
  terminal.result(result);
}
