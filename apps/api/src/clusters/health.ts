import { describeDamage } from '#catalog/page-damage';
import type { ErrorReport } from '#common/errors';
import { formatDuration, parseDuration } from '#common/units';

import type { ClusterDto } from './cluster.dto.js';
import type { HealthDto, HealthReasonDto } from './health.dto.js';

/** What a cluster's health is judged by. */
export interface Vitals extends Pick<
  ClusterDto,
  'agents' | 'problem' | 'lastBackup' | 'archiver' | 'timelines' | 'recoverableUntil'
> {
  readonly corrupt: number;
  readonly rpo: string | undefined;
  /** Why the last drill and the last backup workflow failed, if they did. */
  readonly drillError: ErrorReport | null;
  readonly backupError: ErrorReport | null;
}

export function healthOf(vitals: Vitals, now: number): HealthDto {
  const all = [...reasonsOf(vitals, now)];
  const reasons = ['critical', 'warning'].flatMap((level) =>
    all.filter(({ severity }) => severity === level),
  );
  return { status: reasons[0]?.severity ?? 'ok', reasons };
}

function* reasonsOf(vitals: Vitals, now: number): Generator<HealthReasonDto> {
  const {
    problem,
    lastBackup,
    archiver,
    timelines,
    recoverableUntil,
    rpo,
    corrupt,
    drillError,
    backupError,
  } = vitals;

  const silent = vitals.agents.filter(({ online }) => !online);
  if (silent.length > 0) {
    const isCovered = vitals.agents.some(({ online, role }) => online && role === 'primary');
    yield {
      code: 'AGENT_SILENT',
      severity: isCovered ? 'warning' : 'critical',
      message: `the agent ${silent.map(({ name }) => name).join(', ')} is silent`,
      hint: 'Check that it runs and reaches the queue. If its host is gone for good, forget the agent.',
    };
  }
  const primaries = vitals.agents.filter(({ online, role }) => online && role === 'primary');
  if (primaries.length > 1) {
    yield {
      code: 'TWO_PRIMARIES',
      severity: 'critical',
      message: `${primaries.map(({ name }) => name).join(' and ')} each have a primary, and only one is backed up`,
      hint: 'Stop the one that is not wanted, or give it a name and a repository of its own.',
    };
  }
  if (problem) {
    yield {
      code: 'REPOSITORY_UNREADABLE',
      severity: 'critical',
      message: problem.message,
      hint: problem.hint,
    };
  } else if (recoverableUntil === null) {
    yield {
      code: 'NO_BACKUP',
      severity: 'critical',
      message: 'nothing can be restored',
      hint: 'Take a full backup.',
    };
  }

  const age = recoverableUntil === null ? 0 : now - Date.parse(recoverableUntil);
  if (rpo !== undefined && age > parseDuration(rpo)) {
    yield {
      code: 'RPO_MISSED',
      severity: 'critical',
      message: `the newest recoverable point is ${formatDuration(age)} old, and the target is ${rpo}`,
      hint: 'Check the archiver. A quiet cluster needs an archive schedule that is shorter than the target.',
    };
  }
  if (archiver?.failing) {
    yield {
      code: 'ARCHIVER_FAILING',
      severity: 'critical',
      message: `the archiver is failing, with ${archiver.backlog} file(s) waiting${archiver.error ? `: ${archiver.error}` : ''}`,
      hint: 'Run "pgmuster check" on its host, before WAL fills the disk.',
    };
  }

  const broken = timelines.findLast(({ gaps }) => gaps.length > 0);
  if (broken) {
    const isAtTheEnd =
      broken === timelines.at(-1) && broken.gaps.at(-1)!.windowsBefore === broken.windows.length;
    yield {
      code: 'WAL_GAP',
      severity: isAtTheEnd ? 'critical' : 'warning',
      message: `WAL is missing or damaged from ${broken.gaps.at(-1)!.firstSegment}`,
      hint: isAtTheEnd
        ? 'No recovery passes a gap. Take a new backup, or put the segments back.'
        : 'The moments in the gap cannot be restored. It goes when the backups before it expire.',
    };
  }

  const [damage] = describeDamage(lastBackup?.damage ?? null);
  if (corrupt > 0 || damage) {
    yield {
      code: 'CORRUPTION',
      severity: 'critical',
      message: corrupt > 0 ? `${corrupt} backup(s) are corrupt` : `the cluster has an ${damage}`,
      hint:
        corrupt > 0
          ? 'Check the storage, take a new full backup, and let the corrupt ones expire.'
          : 'Mend or restore the relation, then back up again.',
    };
  }

  if (drillError) {
    yield {
      code: 'DRILL_FAILED',
      severity: 'critical',
      message: `the last drill failed: ${drillError.message}`,
      hint: drillError.hint,
    };
  }
  if (backupError) {
    yield {
      code: 'BACKUP_FAILED',
      severity: 'warning',
      message: `the last backup failed: ${backupError.message}`,
      hint: backupError.hint,
    };
  }
}
