import { MODE_LABELS, ownTimes, type BackupRecord } from '#catalog/backup-record';
import { nameGeneration, type GenerationSummary } from '#catalog/generations';
import { describeDamage } from '#catalog/page-damage';
import { describePin } from '#catalog/pin';
import { describeGap, type TimelineSummary } from '#catalog/windows';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import type { Lsn } from '#postgres/wal/lsn';
import { WAL_PAGE_SIZE } from '#postgres/wal/wal-page';

// Scripts parse these layouts, which are pg_rman's to the column.

const BRIEF_HEADING = ' StartTime           EndTime              Mode    Size   TLI  Status ';
const DETAIL_HEADING =
  ' StartTime           EndTime              Mode    Data  ArcLog  SrvLog   Total  Compressed  CurTLI  ParentTLI  Status ';

function table(heading: string, rows: readonly string[][]): string {
  const rule = '='.repeat(heading.length);
  return [rule, heading, rule, ...rows.map((cells) => cells.join('  '))].join('\n');
}

/** Two words as wide as a date and a time, so that a script finds the later columns where they are. */
const NO_END = '---------- --------';

function firstCells(backup: BackupRecord): string[] {
  const { startedAt, endedAt } = ownTimes(backup);
  const end = endedAt === null ? NO_END : formatLocalTime(endedAt);
  return [formatLocalTime(startedAt), end, MODE_LABELS[backup.mode]];
}

function size(bytes: number | undefined): string {
  return (bytes === undefined ? '----' : formatSize(bytes)).padStart(6);
}

export function briefTable(backups: readonly BackupRecord[]): string {
  return table(
    BRIEF_HEADING,
    backups.map((backup) => [
      ...firstCells(backup),
      size(backup.sizes.stored),
      String(backup.wal?.timeline ?? 0).padStart(4),
      backup.status,
    ]),
  );
}

export function detailTable(
  backups: readonly BackupRecord[],
  parentTimelines: ReadonlyMap<BackupRecord, number>,
): string {
  return table(
    DETAIL_HEADING,
    backups.map((backup) => {
      const timeline = backup.wal?.timeline ?? 0;
      return [
        ...firstCells(backup),
        size(backup.content ? backup.sizes.readData : undefined),
        size(backup.sizes.readWal),
        size(backup.logs?.readBytes),
        size(backup.sizes.stored),
        String(backup.compressed).padStart(10),
        String(timeline).padStart(6),
        String(parentTimelines.get(backup) ?? 0).padStart(9),
        backup.status,
      ];
    }),
  );
}

function lsn(value: Lsn): string {
  return `${(value >> 32n).toString(16)}/${(value & 0xffffffffn).toString(16).padStart(8, '0')}`;
}

/** One backup as pg_rman's backup.ini, with what only pgmuster knows in comments. */
export function backupIni(backup: BackupRecord): string {
  const { wal, sizes, recovery, content, combined, pin } = backup;
  const { startedAt, endedAt } = ownTimes(backup);
  const lines = [
    '# configuration',
    `BACKUP_MODE=${backup.mode.toUpperCase()}`,
    `FULL_BACKUP_ON_ERROR=${backup.fullOnError}`,
    `WITH_SERVERLOG=${backup.logs !== null}`,
    `COMPRESS_DATA=${backup.compressed}`,
    '# result',
    `TIMELINEID=${wal?.timeline ?? 0}`,
    `START_LSN=${lsn(backup.mode === 'archive' ? 0n : (wal?.start ?? 0n))}`,
    `STOP_LSN=${lsn(wal?.stop ?? 0n)}`,
    `START_TIME='${formatLocalTime(startedAt)}'`,
    endedAt !== null && `END_TIME='${formatLocalTime(endedAt)}'`,
    `RECOVERY_XID=${recovery?.xid ?? 0}`,
    recovery && `RECOVERY_TIME='${formatLocalTime(recovery.at)}'`,
    content && `TOTAL_DATA_BYTES=${sizes.cluster}`,
    content && `READ_DATA_BYTES=${sizes.readData}`,
    `READ_ARCLOG_BYTES=${sizes.readWal}`,
    backup.logs && `READ_SRVLOG_BYTES=${backup.logs.readBytes}`,
    `WRITE_BYTES=${sizes.stored}`,
    `BLOCK_SIZE=${PAGE_SIZE}`,
    `XLOG_BLOCK_SIZE=${WAL_PAGE_SIZE}`,
    `STATUS=${backup.status}`,
    `# id: ${backup.id}`,
    backup.parentId !== null && `# parent: ${backup.parentId}`,
    combined && `# combined from: ${combined.sourceId}`,
    pin && `# pinned${describePin(pin)}`,
    backup.problem !== null && `# problem: ${backup.problem.replaceAll('\n', ' ')}`,
    ...describeDamage(content?.damage).map((line) => `# ${line}`),
  ];
  return lines.filter(Boolean).join('\n');
}

export function generationHeading({
  generation,
  majorVersion,
  current,
  since,
}: GenerationSummary): string {
  const name = nameGeneration(generation, majorVersion);
  return current && since
    ? `${name}, the current one since ${formatLocalTime(Date.parse(since))}`
    : name;
}

/** For each timeline, its windows and then its gaps. */
export function windowsTable(timelines: readonly TimelineSummary[]): string {
  const point = ({ time, lsn }: { time: string; lsn: string }): string =>
    `${formatLocalTime(Date.parse(time))} (${lsn})`;
  const lines = timelines.flatMap(({ timeline, living, parent, windows, gaps }) => [
    `timeline ${timeline}${parent ? `, forked from ${parent.timeline} at ${parent.lsn}` : ''}`,
    ...(living && timelines.length > 1
      ? ['  living  a restore follows this timeline unless told otherwise']
      : []),
    ...windows.map(({ from, to }) => `  window  ${point(from)} to ${point(to)}`),
    ...gaps.map((gap) => `  gap     ${describeGap(gap)}`),
  ]);
  return lines.join('\n') || 'nothing can be restored';
}
