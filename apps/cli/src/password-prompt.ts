import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';

import { PgmusterError } from '#common/errors';

/** Reads one line from standard input, without showing it on a terminal. */
export function promptForPassword(): Promise<string> {
  const unseen = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({
    input: process.stdin,
    output: unseen,
    terminal: process.stdin.isTTY,
  });
  process.stderr.write('Password: ');

  return new Promise<string>((resolve, reject) => {
    lines.once('line', resolve);
    lines.once('close', () => resolve(''));
    lines.once('SIGINT', () =>
      reject(new PgmusterError('INTERRUPTED', 'interrupted', { hint: 'Run the command again.' })),
    );
  }).finally(() => {
    lines.close();
    process.stderr.write('\n');
  });
}
