import { BACKUP_ID_PATTERN, ownTimes, type BackupRecord } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { PgmusterError } from '#common/errors';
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
    includes: (backup) => {
      const { startedAt } = ownTimes(backup);
      return startedAt >= start && startedAt < span.end;
    },
  };
}

/** The one backup that `words` name. */
export function findBackup({ backups }: Catalog, words: readonly string[]): BackupRecord {
  const matches = backups.filter(parseSelection(words)!.includes);
  if (matches.length === 1) return matches[0]!;

  const value = words.join(' ');
  throw new PgmusterError('NO_USABLE_BACKUP', `"${value}" names ${matches.length} backups`, {
    facts: { value },
    hint: 'Give the start time of one backup to the second, as "pgmuster show" prints it.',
  });
}
