import type { Selectable } from 'kysely';

import type { BackupMode, BackupStatus } from '#catalog/backup-record';

import type {
  BackupOutcome,
  ClusterReportDto,
  ReportedBackupDto,
  ReportedRunDto,
} from './report.dto.js';
import type { ChronicleTables } from './tables.js';

export type BackupRow = Selectable<ChronicleTables['chronicleBackups']>;
export type RunRow = Selectable<ChronicleTables['chronicleRuns']>;

const OUTCOMES: Readonly<Record<BackupStatus, BackupOutcome>> = {
  OK: 'validated',
  DONE: 'not validated',
  RUNNING: 'running',
  ERROR: 'failed',
  CORRUPT: 'corrupt',
  DELETING: 'unknown',
  DELETED: 'unknown',
};

/** What was done to one cluster in a period. `backups` lacks the ARCH backups that did not fail. */
export function reportWork(
  backups: readonly BackupRow[],
  runs: readonly RunRow[],
  archiveBackups: number,
): Pick<ClusterReportDto, 'tally' | 'backups' | 'drills' | 'restores'> {
  const failures = runs.filter((run) => run.kind === 'backup' && !hasRecord(run, backups));
  const listed = [...backups.map(backupOf), ...failures.map(failureOf)].sort((a, b) =>
    a.startedAt.localeCompare(b.startedAt),
  );
  const drills = runs.filter(({ kind }) => kind === 'drill').map(runOf);
  const restores = runs.filter(({ kind }) => kind !== 'drill' && kind !== 'backup').map(runOf);

  const inState = (some: ReportedRunDto[], wanted: string): ReportedRunDto[] =>
    some.filter(({ state }) => state === wanted);
  const recoveries = inState(drills, 'succeeded').flatMap((drill) => drill.recoverySeconds ?? []);
  const tally = {
    validatedBackups: listed.filter(({ outcome }) => outcome === 'validated').length,
    failedBackups: listed.filter(({ outcome }) => isBad(outcome)).length,
    archiveBackups,
    passedDrills: inState(drills, 'succeeded').length,
    failedDrills: inState(drills, 'failed').length,
    longestRecoverySeconds: recoveries.length === 0 ? null : Math.max(...recoveries),
    restores: inState(restores, 'succeeded').length,
    failedRestores: inState(restores, 'failed').length,
  };
  return { tally, backups: listed, drills, restores };
}

export function isBad(outcome: BackupOutcome): boolean {
  return outcome === 'failed' || outcome === 'corrupt';
}

/** A workflow that has failed while it copied does not name its backup, which is then known by its time. */
function hasRecord(run: RunRow, backups: readonly BackupRow[]): boolean {
  return (
    run.backupId !== null ||
    backups.some(
      ({ status, mode, startedAt }) =>
        status === 'ERROR' &&
        (mode === 'archive') === (run.subject === 'archive') &&
        startedAt >= run.startedAt &&
        startedAt <= run.finishedAt,
    )
  );
}

function backupOf(row: BackupRow): ReportedBackupDto {
  const { id, mode, status, startedAt, endedAt, storedBytes, isDeleted, problem } = row;
  return {
    id,
    mode,
    outcome: status === 'RUNNING' && isDeleted ? 'unknown' : OUTCOMES[status],
    startedAt: startedAt.toISOString(),
    endedAt: endedAt?.toISOString() ?? null,
    storedBytes,
    deleted: isDeleted,
    problem,
  };
}

function failureOf({ subject, startedAt, finishedAt, problem }: RunRow): ReportedBackupDto {
  return {
    id: null,
    mode: subject as BackupMode,
    outcome: 'failed',
    startedAt: startedAt.toISOString(),
    endedAt: finishedAt.toISOString(),
    storedBytes: null,
    deleted: false,
    problem,
  };
}

function runOf(row: RunRow): ReportedRunDto {
  const { workflowId, run, title, state, startedBy, agent, recoverySeconds, problem } = row;
  return {
    workflowId,
    run,
    title,
    state,
    startedBy,
    agent,
    startedAt: row.startedAt.toISOString(),
    finishedAt: row.finishedAt.toISOString(),
    target: row.subject,
    recoverySeconds,
    problem,
  };
}
