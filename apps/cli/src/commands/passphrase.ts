import { nextPassphrase, readPassphrase } from '#repository/crypto/passphrase';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  await using op = await invocation.open();
  const passphrase = await readPassphrase(nextPassphrase(options.newPassphraseFile));

  if (options.check) {
    terminal.log('info', `would change the passphrase of "${op.repository.address}"`);
    return;
  }
  await op.repository.changePassphrase(passphrase);
  terminal.log(
    'info',
    'changed the passphrase: give the new one to archive_command and the agents now',
  );
}
