import { createInterface } from 'node:readline/promises';

import { PgmusterError } from '#common/errors';

/** Asks at the terminal. Anything but a yes, such as Ctrl-C or the end of input, is a no. */
export async function askYesOrNo(question: string, signal?: AbortSignal): Promise<boolean> {
  const lines = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new Promise<string>((resolve) => lines.once('close', () => resolve('')));
  try {
    const answer = lines.question(`${question} [y/N] `, { signal }).catch(() => '');
    return /^\s*y(es)?\s*$/i.test(await Promise.race([answer, closed]));
  } finally {
    lines.close();
  }
}

/** Throws unless a person at the terminal says yes to a revert's preview. */
export async function confirmRevert(question: string, signal?: AbortSignal): Promise<void> {
  const canAsk = process.stdin.isTTY && process.stderr.isTTY;
  if (canAsk && (await askYesOrNo(question, signal))) return;

  throw new PgmusterError(
    'CONFIRMATION_REQUIRED',
    'the revert is not confirmed, so nothing was written',
    { hint: 'If the preview is right, run it again with --yes.' },
  );
}
