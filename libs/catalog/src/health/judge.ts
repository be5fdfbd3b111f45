import type { Evidence } from './evidence.js';
import { reasonsOfFleet } from './fleet-reasons.js';
import { reasonsOfMembers } from './member-reasons.js';
import type { Health, HealthReason, HealthStatus } from './reason.js';
import { reasonsOfRepository } from './repository-reasons.js';
import { reasonsOfServers } from './server-reasons.js';

/** The one judge of "status", "check", the API, its metrics and its alerts. */
export function healthOf(
  evidence: Evidence,
  now: number,
): Health<Exclude<HealthStatus, 'retired'>> {
  const found = [
    ...reasonsOfMembers(evidence),
    ...reasonsOfServers(evidence),
    ...reasonsOfRepository(evidence, now),
    ...reasonsOfFleet(evidence, now),
  ];
  const worstFirst = ['critical', 'warning'].flatMap((level) =>
    found.filter(({ severity }) => severity === level),
  );
  const reasons = [...Map.groupBy(worstFirst, ({ code }) => code).values()].map(merge);
  return { status: reasons[0]?.severity ?? 'ok', reasons };
}

/** Several hosts can give the same reason. The first, which is the worst, has the severity and the hint. */
function merge(same: readonly HealthReason[]): HealthReason {
  const about = same.flatMap((reason) => reason.about ?? []).join(' ');
  return {
    ...same[0]!,
    message: same.map(({ message }) => message).join('; '),
    ...(about && { about }),
  };
}
