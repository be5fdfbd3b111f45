import { createInterface } from 'node:readline/promises';

import { PgmusterError } from '#common/errors';
import type { ValueType } from '#settings/values';

import { usageError } from '../arguments.js';

/** Asks at a terminal until the answer will do. Elsewhere it takes `fallback`, or fails with `hint`. */
export async function ask<T>(
  what: string,
  type: ValueType<T>,
  { fallback, hint }: { fallback?: string; hint: string },
): Promise<T> {
  if (!process.stdin.isTTY) {
    const value = fallback === undefined ? undefined : type.parse(fallback);
    if (value === undefined) throw usageError(`${what} is not known`, hint);
    return value;
  }

  using lines = createInterface({ input: process.stdin, output: process.stderr });
  const question = `${what[0]!.toUpperCase()}${what.slice(1)}${fallback ? ` [${fallback}]` : ''}: `;
  for (;;) {
    const answer = await lines.question(question).catch(() => {
      throw new PgmusterError('INTERRUPTED', 'interrupted', { hint: 'Run the command again.' });
    });
    const value = type.parse(answer.trim() || (fallback ?? ''));
    if (value !== undefined) return value;
    process.stderr.write(`That must be ${type.expected}.\n`);
  }
}
