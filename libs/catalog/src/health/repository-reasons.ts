import { SECOND, formatDuration, parseDuration } from '#common/units';

import { describeDamage } from '../page-damage.js';
import { streamedUntil, type StreamStatus } from '../stream-status.js';
import { livingOnly, type TimelineSummary } from '../windows.js';
import { valueOf, type Evidence, type RepositoryState } from './evidence.js';
import { DEFAULT_MAX_AGE, MAX_CLOCK_LEAD, MAX_FACT_AGE, ageLimit } from './limits.js';
import type { HealthReason } from './reason.js';

/** Whether a restore would work, and how far it would reach. */
export function* reasonsOfRepository(evidence: Evidence, now: number): Generator<HealthReason> {
  const { repository, members } = evidence;
  const [observer] = members;
  if ('unknown' in repository) {
    yield { ...repository.unknown, code: 'REPOSITORY_UNREADABLE', severity: 'critical' };
    return;
  }
  // A silent agent's facts grow old too, and its silence is the reason then.
  if (repository.ageSeconds * SECOND > MAX_FACT_AGE && observer?.online !== false) {
    yield {
      code: 'REPOSITORY_UNREADABLE',
      severity: 'critical',
      message: `the repository has not answered for ${formatDuration(repository.ageSeconds * SECOND)}`,
      hint: "Check its mount or its bucket from the agent's host.",
    };
  }

  const { timelines, findings } = repository.value;
  const until = recoverableUntilOf(timelines, observer?.archiver?.stream);
  if (until === null) {
    yield {
      code: 'NO_BACKUP',
      severity: 'critical',
      message: 'nothing can be restored',
      hint: 'Take a full backup.',
    };
  } else {
    yield* reasonsOfAge(evidence, repository.value, Date.parse(until), now);
  }

  // Before the first backup no WAL is kept, and with archiving off none is expected.
  const isArchiving = (valueOf(observer?.server)?.archiving ?? 'on') === 'on';
  if (findings?.notArrived && until !== null && isArchiving) {
    yield {
      code: 'ARCHIVING_ELSEWHERE',
      severity: 'critical',
      message: `the server is done with ${findings.notArrived}, and the repository lacks it`,
      hint: 'archive_command must call archive-push for this repository, or copy WAL into ARCLOG_PATH. Beside another tool, a stream will do. Once WAL arrives, take a backup.',
    };
  }
  yield* reasonsOfGaps(timelines);
  yield* reasonsOfDamage(repository.value, evidence.fleet);
}

function* reasonsOfAge(
  { maxAge = ageLimit(DEFAULT_MAX_AGE), rpo }: Evidence,
  { lastBackup }: RepositoryState,
  recoverableUntil: number,
  now: number,
): Generator<HealthReason> {
  const backupAge =
    lastBackup && now - Date.parse((lastBackup.combinedFrom ?? lastBackup).startedAt);
  if (backupAge === null) {
    yield {
      code: 'BACKUP_OLD',
      severity: 'warning',
      message: 'no backup has been validated',
      hint: 'Run "pgmuster validate" after each backup.',
    };
  } else if (backupAge > maxAge.milliseconds) {
    yield {
      code: 'BACKUP_OLD',
      severity: 'critical',
      message: `the last validated backup is ${formatDuration(backupAge)} old, and ${maxAge.words}`,
      hint: 'Check the job that takes and validates backups.',
    };
  }

  const walAge = now - recoverableUntil;
  if (rpo !== undefined && walAge > parseDuration(rpo)) {
    yield {
      code: 'RPO_MISSED',
      severity: 'critical',
      message: `the newest recoverable point is ${formatDuration(walAge)} old, and the target is ${rpo}`,
      hint: 'Check the archiver. A quiet cluster needs an archive schedule that is shorter than the target.',
    };
  }

  const lead = -Math.min(backupAge ?? 0, walAge);
  if (lead > MAX_CLOCK_LEAD) {
    yield {
      code: 'CLOCK_AHEAD',
      severity: 'warning',
      message: `the newest backup or WAL is dated ${formatDuration(lead)} from now, so its age is not known`,
      hint: 'Set the clock that is wrong, and take a backup.',
    };
  }
}

function* reasonsOfGaps(timelines: readonly TimelineSummary[]): Generator<HealthReason> {
  const living = livingOnly(timelines).at(-1);
  const broken = living?.gaps.length ? living : timelines.findLast(({ gaps }) => gaps.length > 0);
  if (!broken) return;

  const { firstSegment, windowsBefore, reason } = broken.gaps.at(-1)!;
  const isAtTheEnd = broken === living && windowsBefore === broken.windows.length;
  yield {
    code: 'WAL_GAP',
    severity: isAtTheEnd ? 'critical' : 'warning',
    message: `WAL ${reason ? `was written under ${reason}` : 'is missing or damaged'} from ${firstSegment}`,
    hint: isAtTheEnd
      ? `No recovery passes a gap. Take a new backup${reason ? '' : ', or put the segments into ARCLOG_PATH'}.`
      : 'The moments in the gap cannot be restored. It goes when the backups before it expire.',
    about: firstSegment,
  };
}

function* reasonsOfDamage(
  { lastBackup, corrupt, findings }: RepositoryState,
  fleet: Evidence['fleet'],
): Generator<HealthReason> {
  const current = findings ? findings.corrupt.current.length : corrupt;
  if (current > 0) {
    yield {
      code: 'CORRUPTION',
      severity: 'critical',
      message: `${current} backup(s) are corrupt`,
      hint: 'Check the storage, and take a new full backup.',
      about: findings?.corrupt.current.join(' ') ?? String(corrupt),
    };
  }
  const [damage] = describeDamage(lastBackup?.damage);
  if (damage) {
    yield {
      code: 'CORRUPTION',
      severity: 'critical',
      message: `the cluster has an ${damage}`,
      hint: 'Get its rows back as docs/rescues.md shows, then back up again.',
    };
  }
  if (!findings) return;

  const { lost } = findings.corrupt;
  if (lost.length > 0) {
    yield {
      code: 'CORRUPTION',
      severity: 'warning',
      message: `${lost.length} older backup(s) are corrupt, and no other reaches their moments`,
      hint: `Later moments can be restored. Check the storage. To give those backups up, unpin any that is pinned, and delete ${howToDelete(lost, fleet)}.`,
      about: lost.join(' '),
    };
  }
  if (findings.missing.length > 0) {
    yield {
      code: 'BACKUP_INCOMPLETE',
      severity: 'critical',
      message: `a restore needs ${findings.missing.map((key) => `"${key}"`).join(', ')}, which the repository lacks or has only in part`,
      hint: 'Put it back, from a mirror if you have one, or take a full backup. Find out what removed it.',
      about: findings.missing[0],
    };
  }
  if (findings.lostHistory) {
    yield { ...findings.lostHistory, code: 'WAL_GAP', severity: 'critical' };
  }
  if (findings.journalDamage !== null) {
    yield {
      code: 'JOURNAL_DAMAGED',
      severity: 'critical',
      message: findings.journalDamage,
      hint: 'Run "pgmuster validate", take a backup, and validate again.',
    };
  }
}

/** `ids` are newest first, so the last is the one that the others may depend on. */
function howToDelete(ids: readonly string[], fleet: Evidence['fleet']): string {
  if (!fleet) return 'them with "pgmuster delete DATE"';
  const request = `DELETE /v1/clusters/${fleet.cluster}/backups/${ids.at(-1)}`;
  return `them, the oldest first: ${request} with \`withDependents\``;
}

/** The end of the living history's last window, or the last look at a stream that goes on from there. */
export function recoverableUntilOf(
  timelines: readonly TimelineSummary[],
  stream?: StreamStatus | null,
): string | null {
  const living = livingOnly(timelines);
  const ends = living.flatMap(({ windows }) => windows.at(-1)?.to.time ?? []);
  const endsInGap = living.some(
    ({ gaps, windows }) => gaps.at(-1)?.windowsBefore === windows.length,
  );
  return streamedUntil(ends.sort().at(-1) ?? null, endsInGap ? null : stream);
}
