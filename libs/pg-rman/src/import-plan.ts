import {
  parseSegmentName,
  segmentName,
  segmentNumberOf,
  walFileKind,
} from '#postgres/wal/wal-name';

import { readFileList } from './file-list.js';
import type { OldBackup, OldCatalog } from './old-catalog.js';

export interface ImportStep {
  readonly backup: OldBackup;
  /** The FULL or INCR that an INCR or an ARCH builds on. */
  readonly parent: ImportStep | undefined;
  /** Why the backup itself cannot be imported. Its WAL still is. */
  readonly problem: string | undefined;
}

export function isFinished({ status }: OldBackup): boolean {
  return status === 'OK' || status === 'DONE';
}

/**
 * pg_rman records no parents: an INCR was taken after the newest backup that was OK then. Applying
 * it to anything older would give a cluster that starts and is wrong, so doubt breaks the chain.
 */
export async function planImport(catalog: OldCatalog, segmentSize: number): Promise<ImportStep[]> {
  const steps: ImportStep[] = [];
  const storedWal = new Set<string>();
  let tip: ImportStep | undefined;
  let doubts: Doubt[] = [];

  for (const backup of catalog.backups) {
    if ('problem' in backup) {
      doubts.push({ reason: `${backup.name} before it cannot be read` });
      continue;
    }

    // A list that cannot be read is reported when the backup's WAL is imported.
    const hasWal = isFinished(backup) || backup.status === 'CORRUPT';
    const wal = hasWal ? await readFileList(backup, 'arclog').catch(() => []) : [];
    const stored = wal.filter((file) => file.stored).map(({ path }) => path);
    for (const name of stored) storedWal.add(name);

    if (!isFinished(backup)) {
      if (hasWal) steps.push({ backup, parent: undefined, problem: 'pg_rman found it corrupt' });
      doubts.push(...doubtsAbout(backup, segmentSize));
      continue;
    }

    // pg_rman passes over the WAL of the newest OK backup. So a backup whose WAL is stored again
    // was not OK, and WAL that was passed over and that no backup holds was in one that is gone.
    doubts = doubts.filter(
      ({ lastSegment }) => lastSegment === undefined || !stored.includes(lastSegment),
    );
    const since = tip ? segmentNumberOf(tip.backup.stop, segmentSize) : Infinity;
    const isOrphaned = ({ path }: { path: string }): boolean => {
      const { timeline, number } = parseSegmentName(path, segmentSize);
      return (
        walFileKind(path) === 'segment' &&
        timeline === backup.timeline &&
        number > since &&
        !storedWal.has(path)
      );
    };
    if (wal.some(isOrphaned)) doubts.push({ reason: 'a backup before it has been removed' });

    const isFull = backup.mode === 'full';
    const step = {
      backup,
      parent: isFull ? undefined : tip,
      problem: isFull ? undefined : problemOf(backup, tip, doubts[0]?.reason),
    };
    steps.push(step);
    if (isFull) doubts = [];
    if (backup.mode !== 'archive') tip = step;
  }
  return steps;
}

/** A reason to think that the next INCR was taken after a backup that is not imported. */
interface Doubt {
  readonly reason: string;
  readonly lastSegment?: string;
}

/** A backup that is deleted or corrupt now may have been OK once, unless it never finished. */
function doubtsAbout(
  { name, mode, status, timeline, stop }: OldBackup,
  segmentSize: number,
): Doubt[] {
  if (mode === 'archive' || stop === 0n || status === 'RUNNING' || status === 'ERROR') return [];
  const lastSegment = segmentName(
    { timeline, number: segmentNumberOf(stop - 1n, segmentSize) },
    segmentSize,
  );
  return [{ reason: `${name} before it is ${status}`, lastSegment }];
}

function problemOf(
  backup: OldBackup,
  parent: ImportStep | undefined,
  doubt: string | undefined,
): string | undefined {
  if (!parent) return 'no full backup precedes it';
  if (backup.mode === 'archive') return undefined;
  return (
    doubt ??
    (parent.backup.timeline === backup.timeline
      ? undefined
      : 'the backup before it is on another timeline')
  );
}
