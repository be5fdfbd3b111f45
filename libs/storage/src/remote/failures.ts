/** The hint for a failure that has no remedy of its own. */
export const CHECK_THE_STORE =
  'Check that the store can be reached from this host and is healthy, then try again. --storage-timeout says how long backups, restores and validations wait for it.';

/** A reply that claims success and lacks what success comes with. */
export function incompleteReply(problem: string): Error {
  return new Error(`the reply ${problem}`);
}

/** An entry of a listing whose name is missing or lies elsewhere may stand for an object that is there. */
export function assertListedUnder(prefix: string, names: ReadonlyArray<string | undefined>): void {
  if (!names.every((name) => typeof name === 'string' && name.startsWith(prefix))) {
    throw incompleteReply('is a listing with an entry that was not asked for');
  }
}

/** Whether an HTTP status says that the same request would fail again. */
export function isRefusal(status = 0): boolean {
  return status >= 300 && status < 500 && status !== 408 && status !== 429;
}

export function isProxyRefusal(error: unknown): boolean {
  const { code, statusCode } = error as { code?: string; statusCode?: number };
  return (
    code === 'ERR_PROXY_INVALID_CONFIG' ||
    (code === 'ERR_PROXY_TUNNEL' && (statusCode ?? 500) < 500)
  );
}
