import { PgmusterError } from '#common/errors';
import type { Finding } from '#engine/check/finding';

export function describeFinding({ status, name, message, fix }: Finding): string {
  const line = `${status.padEnd(9)}${name.padEnd(15)} ${message}`;
  return fix === undefined ? line : `${line}\n${'fix: '.padStart(25)}${fix}`;
}

export function assertNoneFailed(findings: readonly Finding[]): void {
  const failed = findings.find(({ status }) => status === 'failed');
  if (!failed) return;

  throw new PgmusterError(failed.code!, `${failed.name}: ${failed.message}`, {
    facts: failed.facts,
    hint: failed.fix!,
  });
}
