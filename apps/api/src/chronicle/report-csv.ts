import { formatSelector } from '#common/selector';

import { mapGently } from './map-gently.js';
import type { ClusterReportDto, ReportDto, ReportedRunDto } from './report.dto.js';
import { secondsBetween } from './words.js';

const COLUMNS = [
  'cluster',
  'labels',
  'record',
  'what',
  'outcome',
  'started',
  'ended',
  'seconds',
  'recovery_seconds',
  'stored_bytes',
  'count',
  'target',
  'by',
  'id',
  'note',
] as const;

type Cell = string | number | null | undefined;
type Row = Partial<Record<(typeof COLUMNS)[number], Cell>> & {
  started?: string;
  ended?: string | null;
};

/** One table by RFC 4180, with a row for each backup, drill, restore and span. Times are in UTC. */
export async function reportAsCsv(report: ReportDto): Promise<string> {
  const warnings = report.warnings.map((note) => lineOf({ record: 'warning', note }));
  const clusters = await mapGently(report.clusters, (cluster) => {
    const whose = { cluster: cluster.name, labels: formatSelector(cluster.labels) };
    return rowsOf(cluster, report)
      .map((row) => lineOf({ ...whose, ...row }))
      .join('');
  });
  return [`${COLUMNS.join(',')}\r\n`, ...warnings, ...clusters].join('');
}

function lineOf(row: Row): string {
  const seconds = row.started && row.ended && Math.max(0, secondsBetween(row.started, row.ended));
  const cells = COLUMNS.map((column) => csvCell(column === 'seconds' ? seconds : row[column]));
  return `${cells.join(',')}\r\n`;
}

/**
 * A spreadsheet takes a cell that begins with =, +, - or @ for a formula, even in quotes, so such a
 * text gets an apostrophe before it. Where lists are parted by semicolons, a cell begins after each.
 */
export function csvCell(value: Cell): string {
  if (typeof value !== 'string') return String(value ?? '');
  const text = value
    .replace(/[\p{Cc}\u2028\u2029]/gu, ' ')
    .replace(/(?<=^|;)(?=[\s"]*[=+\-@＝＋－＠])/g, "'");
  return `"${text.replaceAll('"', '""')}"`;
}

function rowsOf(cluster: ClusterReportDto, { since, until }: ReportDto): Row[] {
  return [
    ...cluster.backups.map((backup) => ({
      record: 'backup',
      what: `${backup.mode} backup`,
      outcome: backup.outcome,
      started: backup.startedAt,
      ended: backup.endedAt,
      stored_bytes: backup.storedBytes,
      id: backup.id,
      note: backup.problem ?? (backup.deleted ? 'deleted since' : null),
    })),
    {
      record: 'archive backups',
      started: since,
      ended: until,
      count: cluster.tally.archiveBackups,
    },
    ...cluster.drills.map((run) => rowOfRun('drill', run)),
    ...cluster.restores.map((run) => rowOfRun('restore', run)),
    ...cluster.rpo.spans.map((span) => ({
      record: 'rpo',
      outcome: span.state,
      started: span.since,
      ended: span.until,
      target: span.target,
      note: span.reason,
    })),
  ];
}

function rowOfRun(record: string, run: ReportedRunDto): Row {
  return {
    record,
    what: run.title,
    outcome: run.state,
    started: run.startedAt,
    ended: run.finishedAt,
    recovery_seconds: run.recoverySeconds,
    target: run.target,
    by: run.startedBy,
    id: run.workflowId,
    note: run.problem,
  };
}
