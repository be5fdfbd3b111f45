import type { ErrorCode } from '#common/error-codes';
import { explain, type Facts } from '#common/errors';

import type { Operation } from '../operation.js';

export interface Finding {
  readonly name: string;
  readonly status: 'ok' | 'warning' | 'failed' | 'skipped';
  readonly message: string;
  readonly fix?: string;
  readonly code?: ErrorCode;
  readonly facts?: Facts;
}

/** A check returns its good news or its warning, and throws its failure. */
export type Outcome = string | { readonly message: string; readonly fix: string };

/** Each is a problem with its fix. */
export function outcomeOf(
  concerns: ReadonlyArray<readonly string[] | false>,
  allIsWell: string,
): Outcome {
  const found = concerns.filter((concern) => concern !== false);
  if (found.length === 0) return allIsWell;
  return {
    message: found.map(([message]) => message).join('; '),
    fix: found.map(([, fix]) => fix).join(' '),
  };
}

export async function attempt(
  op: Operation,
  name: string,
  work: () => Promise<Outcome>,
): Promise<Finding> {
  try {
    const outcome = await work();
    return typeof outcome === 'string'
      ? { name, status: 'ok', message: outcome }
      : { name, status: 'warning', ...outcome };
  } catch (thrown) {
    op.signal.throwIfAborted();
    const { message, hint, code, facts } = explain(thrown);
    return { name, status: 'failed', message, fix: hint, code, facts };
  }
}
