import { hasContent, type BackupRecord } from '#catalog/backup-record';
import { isValidated } from '#catalog/catalog';
import { isBeyond, type BackupMarks } from '#catalog/journal';
import type { History } from '#postgres/wal/timeline';

/** The cluster that a restore has put in the place of a kept one. */
export interface Successor {
  /** The timeline that it is on, or follows as a standby. */
  readonly timeline: number;
  /** Where the backups had come to at the restore. */
  readonly marks: BackupMarks;
}

/**
 * Whether a backup allows the kept cluster to go. It must be validated, later than the restore, and
 * of the successor's history: a standby of the old cluster can still be backed up on the old timeline.
 */
export function securesSuccessor(
  backup: BackupRecord,
  { timeline, marks }: Successor,
  histories: ReadonlyMap<number, History>,
): boolean {
  if (!hasContent(backup) || !isValidated(backup) || !isBeyond(backup, marks)) return false;
  const { ancestors = [] } = histories.get(backup.wal.timeline) ?? {};
  return [backup.wal, ...ancestors].some((one) => one.timeline === timeline);
}
