import type { Evidence } from '#catalog/health/evidence';
import { ageLimit } from '#catalog/health/limits';
import { HOUR, MINUTE, formatDuration } from '#common/units';
import type { Task } from '#workflows/workflows';

import { ticksAfter } from './cron.js';
import type { PolicyDto } from './policy.dto.js';
import { delayOf, schedulesOf } from './schedule-times.js';

const MIN_GRACE = MINUTE;
const MAX_GRACE = 2 * HOUR;

const BACKUP_TASKS: readonly Task[] = ['full', 'incremental'];

/** When a task last ran, or from when on it is expected, and how long a run takes. In milliseconds. */
export interface LastRun {
  readonly at: number;
  readonly takes: number;
}

/**
 * By when the next scheduled run of one of the tasks should have ended. It gets twice the usual time,
 * and to wait its turn a whole period, but between a minute and two hours. Null without such a schedule.
 */
export function deadlineOf(
  policy: PolicyDto | undefined,
  cluster: string,
  tasks: readonly Task[],
  { at, takes }: LastRun,
): number | null {
  if (!policy) return null;
  const deadlines = schedulesOf(policy)
    .filter(({ task }) => tasks.includes(task))
    .map(({ cron, timezone }) => {
      const [last, next] = ticksAfter(cron, timezone, at);
      const grace = Math.min(MAX_GRACE, Math.max(MIN_GRACE, next - last));
      return last + delayOf(policy, cluster, { last, next }) + grace + 2 * takes;
    });
  return deadlines.length > 0 ? Math.min(...deadlines) : null;
}

export function hasBackupSchedule(policy: PolicyDto | undefined): boolean {
  return (
    policy?.backupsElsewhere === true || BACKUP_TASKS.some((task) => policy?.schedules?.[task])
  );
}

/** How old the last backup may be, if the policy has a say. */
export function maxAgeOf(
  policy: PolicyDto | undefined,
  cluster: string,
  lastBackup: LastRun | undefined,
): Evidence['maxAge'] {
  if (policy?.maxAge !== undefined) return ageLimit(policy.maxAge);
  const deadline = lastBackup && deadlineOf(policy, cluster, BACKUP_TASKS, lastBackup);
  if (!deadline) return undefined;
  const milliseconds = deadline - lastBackup.at;
  return { milliseconds, words: `the policy's schedule allows ${formatDuration(milliseconds)}` };
}
