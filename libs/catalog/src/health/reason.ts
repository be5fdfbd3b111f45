export const HEALTH_CODES = [
  'AGENT_SILENT',
  'REPOSITORY_UNREADABLE',
  'TWO_PRIMARIES',
  'NO_BACKUP',
  'RPO_MISSED',
  'ARCHIVER_FAILING',
  'WAL_GAP',
  'CORRUPTION',
  'DRILL_FAILED',
  'BACKUP_FAILED',
  'BACKUP_OLD',
  'PATRONI_PAUSED',
  'PATRONI_UNSEEN',
  'LABELS_DIFFER',
  'STREAM_BEHIND',
  'MIRROR_BEHIND',
  'WAY_BACK_AT_RISK',
  'BACKUP_INCOMPLETE',
  'JOURNAL_DAMAGED',
  'ARCHIVING_OFF',
  'ARCHIVING_ELSEWHERE',
  'SERVER_STOPPED',
  'SERVER_PAUSED',
  'RESTORE_UNFINISHED',
  'WRONG_CLUSTER',
  'REPOSITORIES_DIFFER',
  'CLOCK_AHEAD',
  'STATE_UNKNOWN',
  'NO_SCHEDULE',
  'DRILL_OVERDUE',
  'ALERT_UNDELIVERED',
  'COPY_FAILING',
  'STANDBY_ASTRAY',
] as const;
export type HealthCode = (typeof HEALTH_CODES)[number];

/** The worst first. Only the API knows of a retired cluster, which it does not judge. */
export const HEALTH_STATUSES = ['critical', 'warning', 'ok', 'retired'] as const;
export type HealthStatus = (typeof HEALTH_STATUSES)[number];

export interface HealthReason {
  readonly code: HealthCode;
  readonly severity: 'critical' | 'warning';
  readonly message: string;
  readonly hint: string;
  /** Tells one failure from the next of the same code: a workflow's id, backups, a segment or agents. */
  readonly about?: string;
}

export interface Health<Status = HealthStatus> {
  readonly status: Status;
  /** The worst first, and at most one of each code. */
  readonly reasons: HealthReason[];
}
