import { MINUTE, SECOND, parseDuration } from '#common/units';

import type { Evidence } from './evidence.js';

/** An agent looks at a server every 5 seconds and at a repository every 15. Older facts count as unknown. */
export const MAX_FACT_AGE = 75 * SECOND;

/** A time that lies further ahead than this comes from a wrong clock, and would hide an old backup. */
export const MAX_CLOCK_LEAD = MINUTE;

export const DEFAULT_MAX_AGE = '26h';

/** The limit on a backup's age that a duration such as "26h" gives. */
export function ageLimit(duration: string): NonNullable<Evidence['maxAge']> {
  return { milliseconds: parseDuration(duration), words: `the limit is ${duration}` };
}
