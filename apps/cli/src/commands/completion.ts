import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { COMPLETIONS } from '../reference/completion.js';

export async function run({ operands: [shell = ''] }: CommandCall): Promise<void> {
  const script = COMPLETIONS.get(shell);
  if (!script) throw usageError('completion needs a shell: bash, zsh or fish');
  process.stdout.write(script());
}
