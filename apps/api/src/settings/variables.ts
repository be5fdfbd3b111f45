import { PgmusterError } from '#common/errors';
import { DURATION_PATTERN, parseDuration } from '#common/units';

export function invalid(variable: string, problem: string, hint: string): PgmusterError {
  return new PgmusterError('INVALID_SETTINGS', `${variable} ${problem}`, {
    facts: { variable },
    hint,
  });
}

/** In milliseconds. */
export function readDuration(env: NodeJS.ProcessEnv, variable: string, fallback: string): number {
  const text = env[variable] || fallback;
  if (DURATION_PATTERN.test(text) && parseDuration(text) > 0) return parseDuration(text);
  throw invalid(
    variable,
    `is "${text}", which is no length of time`,
    `Write it like ${fallback}, with s, m, h or d.`,
  );
}

/** Whether a URL's host is this machine, so that nothing sent to it crosses a network. */
export function isLoopback({ hostname }: URL): boolean {
  return /^(localhost|127(\.\d+){3}|\[::1\])$/i.test(hostname);
}
