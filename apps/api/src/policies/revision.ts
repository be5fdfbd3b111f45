import { hash } from 'node:crypto';

import { PgmusterError } from '#common/errors';

import type { PolicyDto } from './policy.dto.js';

/** The revision of a policy that does not exist. */
export const NO_REVISION = 'none';

/** Names what a policy says, whatever the order of its keys. It needs no storing, so it outlasts a recovery of the server. */
export function revisionOf(policy: PolicyDto | undefined): string {
  if (!policy) return NO_REVISION;
  const text = JSON.stringify(policy, (_, value: unknown) =>
    typeof value === 'object' && value !== null && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value,
  );
  // The letter keeps YAML from reading it as a number.
  return `r${hash('sha256', text).slice(0, 12)}`;
}

/** Refuses a change whose author has read another revision than the stored one. Without `read`, any change passes. */
export function assertRevision(
  name: string,
  stored: PolicyDto | undefined,
  read: string | undefined,
): void {
  const revision = revisionOf(stored);
  if (read === undefined || read === revision) return;

  const problem = !stored
    ? `somebody has removed the policy "${name}" since you read it`
    : read === NO_REVISION
      ? `there is a policy "${name}" already`
      : `somebody has changed the policy "${name}" since you read it`;
  throw new PgmusterError('CONFLICT', problem, {
    facts: { policy: name, revision },
    hint: 'Nothing was saved. Read it again, and make your change to what it says now.',
  });
}
