import type { Schemas } from '../../api/client';
import type { Policy } from '../../api/policies';
import { formatLabels } from '../../format';

export const LIMITS: Record<keyof Schemas['KeepLimitsDto'], string> = {
  keepDataDays: 'days',
  keepDataGenerations: 'generations',
  keepWalDays: 'days of WAL',
  keepDaily: 'daily',
  keepWeekly: 'weekly',
  keepMonthly: 'monthly',
  keepYearly: 'yearly',
};
export const LIMIT_NAMES = Object.keys(LIMITS) as Array<keyof typeof LIMITS>;

export const SOURCES: Record<NonNullable<Policy['backupFrom']>, string> = {
  primary: 'the primary',
  standby: 'a standby',
  'prefer-standby': 'a standby, or else the primary',
};

/** Empty without a limit. */
export function describeLimits(limits: Policy['retention']): string {
  return LIMIT_NAMES.flatMap((name) => {
    const count = limits?.[name];
    return count ? `${count} ${count === 1 ? LIMITS[name].replace(/s\b/, '') : LIMITS[name]}` : [];
  }).join(', ');
}

export function describeSubject({ cluster, selector = {} }: Policy): string {
  if (cluster !== undefined) return `only ${cluster}`;
  const labels = formatLabels(selector).join(', ');
  return labels ? `every cluster with ${labels}` : 'every cluster';
}
