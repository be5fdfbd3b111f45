import { BACKUP_ID_PATTERN, type BackupRecord } from '#catalog/backup-record';
import { parseTimeSpan, wholeSecond } from '#common/time';

/** The backups that a DATE argument names. A backup's id is accepted in its place. */
export interface Selection {
  /** The first instant of the date. */
  readonly start: number;
  /** Whether it can name only one backup. */
  readonly single: boolean;
  readonly includes: (backup: BackupRecord) => boolean;
}

export function parseSelection(words: readonly string[]): Selection | undefined {
  if (words.length === 0) return undefined;

  const text = words.join(' ');
  if (BACKUP_ID_PATTERN.test(text)) {
    return {
      start: parseTimeSpan(text.split('-')[0]!).start,
      single: true,
      includes: ({ id }) => id === text,
    };
  }

  const span = parseTimeSpan(text);
  const start = wholeSecond(span.start);
  return {
    start,
    single: span.complete,
    includes: ({ startedAt }) => startedAt >= start && startedAt < span.end,
  };
}
