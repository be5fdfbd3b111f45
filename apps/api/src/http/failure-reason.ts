import { messageOf } from '#common/errors';

/**
 * Why a request to another server has failed. `fetch` keeps that in its error's cause, and a host
 * with several addresses fails with an error for each and no message of its own.
 */
export function reasonOf(error: unknown): string {
  const { cause } = error as Error;
  const inner = cause instanceof Error ? cause : error;
  return inner instanceof AggregateError
    ? inner.errors.map(messageOf).join('; ')
    : messageOf(inner);
}
