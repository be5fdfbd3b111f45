import type { HealthReason } from '#catalog/health/reason';

/** What the webhooks have been told of a cluster, as it is stored. It is empty for a healthy one. */
export function signatureOf(reasons: readonly HealthReason[]): string {
  return reasons
    .map(({ code, severity, about }) => [code, severity, ...(about ? [about] : [])].join(':'))
    .sort()
    .join();
}

/** Who is to hear of a change. That an alert is stuck is no news for the webhook at which it is stuck. */
export function audienceOf(told: string, now: string): 'nobody' | 'working webhooks' | 'all' {
  if (told === now) return 'nobody';
  const rest = (signature: string): string =>
    signature
      .split(',')
      .filter((reason) => !reason.startsWith('ALERT_UNDELIVERED:'))
      .join();
  return rest(told) === rest(now) ? 'working webhooks' : 'all';
}
