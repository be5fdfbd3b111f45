import { formatIsoTime } from '#common/time';
import { HOUR, MINUTE, SECOND, formatDuration } from '#common/units';

import type { MirrorLag } from '../mirror-status.js';
import { reasonsOfCopies } from './copy-reasons.js';
import type { Evidence } from './evidence.js';
import type { HealthReason } from './reason.js';

const MAX_MIRROR_WAL_LAG = 5 * MINUTE;
const MAX_MIRROR_BACKUP_LAG = 26 * HOUR;

/** Whether the work that keeps a cluster protected is planned, is done, and would be heard of if it failed. */
export function* reasonsOfFleet({ fleet }: Evidence, now: number): Generator<HealthReason> {
  if (!fleet) return;
  const { failedDrill, failedBackup, drillDueAt, undelivered } = fleet;

  if (failedDrill) {
    const { id, error, mirror } = failedDrill;
    yield {
      code: 'DRILL_FAILED',
      severity: 'critical',
      message: `the last drill${mirror === null ? '' : ` of the mirror "${mirror}"`} failed: ${error.message}`,
      hint: error.hint,
      about: id,
    };
  }
  if (failedBackup) {
    yield {
      code: 'BACKUP_FAILED',
      severity: 'warning',
      message: `the last backup failed: ${failedBackup.error.message}`,
      hint: failedBackup.error.hint,
      about: failedBackup.id,
    };
  }
  yield* reasonsOfMirrors(fleet.mirrors);
  yield* reasonsOfCopies(fleet.copies, now);

  if (drillDueAt !== null && now > drillDueAt) {
    yield {
      code: 'DRILL_OVERDUE',
      severity: 'warning',
      message: `a scheduled drill should have ended by ${formatIsoTime(drillDueAt)}`,
      hint: "Check that the policy's `drillAgent` serves the cluster and is online, or run a drill by hand.",
    };
  }
  if (!fleet.hasSchedule) {
    yield {
      code: 'NO_SCHEDULE',
      severity: 'warning',
      message: 'no policy schedules its backups',
      hint: 'Give it a policy with a full or an incremental schedule. If cron or another scheduler starts them, set `backupsElsewhere` in its policy.',
    };
  }
  for (const { webhook, error } of undelivered) {
    yield {
      code: 'ALERT_UNDELIVERED',
      severity: 'warning',
      message: `an alert has not reached the webhook ${webhook}${error === null ? '' : `: ${error}`}`,
      hint: 'Mend the receiver, or remove the webhook. The alert is tried again meanwhile.',
      about: webhook,
    };
  }
}

function* reasonsOfMirrors(mirrors: readonly MirrorLag[]): Generator<HealthReason> {
  const span = (seconds: number): string => formatDuration(seconds * SECOND);
  const troubles = mirrors.flatMap(({ name, problem, walLagSeconds, backupLagSeconds }) => {
    if (problem !== null || walLagSeconds * SECOND > MAX_MIRROR_WAL_LAG) {
      return `the mirror "${name}" is ${span(walLagSeconds)} behind${problem ? `: ${problem}` : ''}`;
    }
    if (backupLagSeconds * SECOND <= MAX_MIRROR_BACKUP_LAG) return [];
    return `the mirror "${name}" lacks a backup of ${span(backupLagSeconds)} ago`;
  });
  if (troubles.length === 0) return;
  yield {
    code: 'MIRROR_BEHIND',
    severity: 'warning',
    message: troubles.join('; '),
    hint: 'Check that its agent runs and reaches it, and that the policy has a mirror schedule.',
  };
}
