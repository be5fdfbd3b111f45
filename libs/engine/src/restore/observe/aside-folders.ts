/** Folders in pg_wal that outlast a restore. */
export const ASIDE_FOLDERS = {
  /** The cluster's unarchived WAL, when the repository cannot take it. */
  kept: 'pgmuster_kept',
  /** Unarchived WAL that may be a clone's, and so is not replayed. */
  foreign: 'pgmuster_foreign',
  /** WAL that differs from the archive's under the same name, in a folder for each occasion. */
  diverged: 'pgmuster_diverged',
  /** The WAL of a restored cluster that was undone, when the repository cannot take it. */
  undone: 'pgmuster_undone',
} as const;

/** Names the subfolder of an aside folder that one restore or undo fills. */
export function newAsideName(): string {
  return new Date().toISOString().replace(/[-:]/g, '');
}
