import { parseSegmentName, segmentNumberOf, walFileKind } from '#postgres/wal-name';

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
  let doubt: string | undefined;

  for (const backup of catalog.backups) {
    if ('problem' in backup) {
      doubt ??= `${backup.name} before it cannot be read`;
      continue;
    }

    // A list that cannot be read is reported when the backup's WAL is imported.
    const wal = await readFileList(backup, 'arclog').catch(() => []);
    const inherited = wal
      .filter(({ stored, path }) => !stored && walFileKind(path) === 'segment')
      .map(({ path }) => path);
    if (backup.status !== 'DELETED') {
      for (const { path, stored } of wal) if (stored) storedWal.add(path);
    }

    if (!isFinished(backup)) {
      // An ERROR or RUNNING backup was never OK, and validation marks only DONE ones CORRUPT.
      if (backup.mode !== 'archive' && backup.status.startsWith('DELET')) {
        doubt ??= `${backup.name} before it has been deleted`;
      }
      continue;
    }

    // WAL that a backup passed over, and that no backup holds, was stored by one that is gone.
    const since = tip ? segmentNumberOf(tip.backup.stop, segmentSize) : Infinity;
    const isOrphaned = (name: string): boolean => {
      const { timeline, number } = parseSegmentName(name, segmentSize);
      return timeline === backup.timeline && number > since && !storedWal.has(name);
    };
    if (inherited.some(isOrphaned)) doubt ??= 'a backup before it has been removed';

    const step =
      backup.mode === 'full'
        ? { backup, parent: undefined, problem: undefined }
        : { backup, parent: tip, problem: problemOf(backup, tip, doubt) };
    steps.push(step);
    if (backup.mode === 'full') doubt = undefined;
    if (backup.mode !== 'archive') tip = step;
  }
  return steps;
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
