import type { SizeIndex } from './size-index.js';

/** A WAL folder is named by a timeline and the number of a stretch of 4 GiB, each in eight digits. */
const WAL_FOLDER = /^([0-9A-F]{8})([0-9A-F]{8})$/;
const FOLDER_BYTES = 2 ** 32;

/** Once a backup is written, its objects change only together with its record. */
export function changedBackupFolders(
  names: readonly string[],
  known: SizeIndex['backups'],
  revisions: ReadonlyMap<string, number>,
): string[] {
  return names.filter((id) => !revisions.has(id) || known.get(id)?.revision !== revisions.get(id));
}

/**
 * WAL comes and goes at the ends of its unbroken stretches. So a folder is taken as unchanged if it
 * and both its neighbours are full, or all are empty, as retention leaves them in a directory.
 */
export function changedWalFolders(
  names: readonly string[],
  known: SizeIndex['wal'],
  segmentSize: number,
): string[] {
  const present = new Set(names);
  const segmentsIn = (name: string): number | undefined =>
    present.has(name) ? known.get(name)?.segments : 0;

  return names.filter((name) => {
    const [, timeline, number] = WAL_FOLDER.exec(name) ?? [];
    if (number === undefined) return true;
    const beside = (step: number): string =>
      timeline + (parseInt(number, 16) + step).toString(16).toUpperCase().padStart(8, '0');
    const counts = [beside(-1), name, beside(1)].map(segmentsIn);
    const areAll = (segments: number): boolean => counts.every((count) => count === segments);
    // The last folder of a timeline may be empty because its first segment is on its way.
    return !areAll(FOLDER_BYTES / segmentSize) && !(areAll(0) && present.has(beside(1)));
  });
}
