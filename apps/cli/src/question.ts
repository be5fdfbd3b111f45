import { createInterface } from 'node:readline/promises';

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
