import { hasBackupSchedule } from './deadlines.js';
import type { Governed } from './governing.js';
import type { PolicyDto } from './policy.dto.js';
import { schedulesOf } from './schedule-times.js';

/** As much of a cluster as a warning needs. */
interface Served {
  readonly name: string;
  readonly members: ReadonlyArray<{ readonly name: string }>;
}

const MAX_NAMED = 3;

/**
 * Notices a star that was left in the seconds or the minutes of a schedule that is otherwise limited,
 * as in "* 2 * * *". Its author has nearly always meant one run, and gets sixty.
 */
export function doubtAboutCron(cron: string): string | null {
  const fields = cron.split(/ +/);
  const units = fields.length === 6 ? ['second', 'minute'] : ['minute'];
  const isStar = (field: string): boolean => ['*', '?', '*/1'].includes(field);
  const lastLimit = fields.findLastIndex((field) => !isStar(field));
  const isStray = (field: string, i: number): boolean =>
    isStar(field) && i < units.length && i < lastLimit;

  const first = fields.findIndex(isStray);
  if (first < 0) return null;
  const meant = fields.map((field, i) => (isStray(field, i) ? '0' : field)).join(' ');
  return `"${cron}" starts a run every ${units[first]} while its other fields fit; you may mean "${meant}"`;
}

/** What is probably not as its author meant it, and can be told from the policy alone. */
export function warningsOfSchedules(policy: PolicyDto): string[] {
  return schedulesOf(policy).flatMap(({ task, cron }) => {
    const doubt = doubtAboutCron(cron);
    return doubt === null ? [] : `the ${task} schedule ${doubt}`;
  });
}

/** The same for how a policy fits the fleet. They are warnings because clusters and agents may join later. */
export function warningsOfFit(
  policy: PolicyDto,
  governed: ReadonlyArray<Governed<Served>>,
): string[] {
  const { cluster: named, drillAgent } = policy;
  if (governed.length === 0) {
    return [
      named === undefined ? 'it governs no cluster at present' : `there is no cluster "${named}"`,
    ];
  }

  const warnings: string[] = [];
  const unserved = governed.filter(
    ({ cluster }) =>
      drillAgent !== undefined && !cluster.members.some(({ name }) => name === drillAgent),
  );
  if (unserved.length > 0) {
    warnings.push(`no agent "${drillAgent}" serves ${namesOf(unserved)}, so drills would fail`);
  }

  const deprived = governed.filter(
    ({ fallback }) => !hasBackupSchedule(policy) && hasBackupSchedule(fallback),
  );
  for (const [hidden, group] of Map.groupBy(deprived, ({ fallback }) => fallback!.name)) {
    warnings.push(
      `it schedules no backups, and hides the policy "${hidden}" from ${namesOf(group)}`,
    );
  }
  return warnings;
}

function namesOf(governed: ReadonlyArray<Governed<Served>>): string {
  const names = governed.slice(0, MAX_NAMED).map(({ cluster }) => cluster.name);
  const more = governed.length - names.length;
  return names.join(', ') + (more > 0 ? ` and ${more} more` : '');
}
