import { passesThrough, type History } from '#postgres/timeline';

import {
  hasContent,
  hasWalRange,
  isUsable,
  newestFirst,
  type BackupRecord,
  type DataBackup,
} from './backup-record.js';

/** The backups of one repository at one moment, and how they depend on each other. */
export class Catalog {
  /** Newest first. */
  readonly backups: readonly BackupRecord[];

  private readonly byId: ReadonlyMap<string, BackupRecord>;

  constructor(
    backups: readonly BackupRecord[],
    /** The ids of backups whose record cannot be read at all. */
    readonly unreadable: readonly string[] = [],
  ) {
    this.backups = backups.toSorted(newestFirst);
    this.byId = new Map(backups.map((backup) => [backup.id, backup]));
  }

  get(id: string | null): BackupRecord | undefined {
    return id === null ? undefined : this.byId.get(id);
  }

  /** The backup, then its parent, and so on as far as the records go. */
  *lineage(backup: BackupRecord): Generator<BackupRecord> {
    let next: BackupRecord | undefined = backup;
    for (let left = this.backups.length; next && left > 0; left--) {
      yield next;
      next = this.get(next.parentId);
    }
  }

  /**
   * The backups that a restore of `tip` reads, newest first, if each one passes `accept` and the
   * last is a FULL.
   */
  chainOf(
    tip: BackupRecord,
    accept: (backup: BackupRecord) => boolean = isUsable,
  ): DataBackup[] | undefined {
    const chain: DataBackup[] = [];
    for (const backup of this.lineage(tip)) {
      if (!hasContent(backup) || !accept(backup)) return undefined;
      chain.push(backup);
      if (backup.mode === 'full') return chain;
    }
    return undefined;
  }

  /** The newest chain of validated backups whose tip passes `accept`. */
  newestValidChain(accept: (tip: DataBackup) => boolean = () => true): DataBackup[] | undefined {
    for (const tip of this.backups) {
      const chain = hasContent(tip) && accept(tip) && this.chainOf(tip, isValidated);
      if (chain) return chain;
    }
    return undefined;
  }

  /** Why `chainOf` finds no chain for a FULL or INCR. */
  explainBreak(tip: BackupRecord): string {
    for (const backup of this.lineage(tip)) {
      if (!isUsable(backup)) return `${backup.id} is ${backup.status}`;
      if (backup.mode !== 'full' && !this.get(backup.parentId)) {
        return `${backup.parentId} is missing`;
      }
    }
    return 'its records do not lead to a full backup';
  }
}

export function isValidated({ status }: BackupRecord): boolean {
  return status === 'OK';
}

/** Whether a recovery along `history` replays all of the backup's WAL. */
export function isOnPath(backup: BackupRecord, history: History): boolean {
  return hasWalRange(backup) && passesThrough(history, backup.wal.timeline, backup.wal.stop);
}

/** The data directories on a host that have been backed up, the latest first. */
export function sourcesOn({ backups }: Catalog, host: string): string[] {
  const sources = backups.flatMap(({ content }) =>
    content?.source.host === host ? [content.source.pgdata] : [],
  );
  return [...new Set(sources)].filter((pgdata) => pgdata !== '');
}
