import type { Lsn } from '#postgres/wal/lsn';
import { passesThrough, type History } from '#postgres/wal/timeline';

import { orderBackups, type BackupOrder } from './backup-order.js';
import {
  hasContent,
  hasWalRange,
  holdsData,
  isUsable,
  type BackupRecord,
  type BackupStatus,
  type DataBackup,
} from './backup-record.js';
import { EMPTY_JOURNAL, type Journal } from './journal.js';

/** For each timeline, the LSN before which retention has given up all WAL but the backups' own. */
export type WalHorizon = ReadonlyMap<number, Lsn>;

/** The backups of one repository at one moment, and how they depend on each other. */
export class Catalog {
  /** Newest first. */
  readonly backups: readonly BackupRecord[];
  readonly order: BackupOrder;

  private readonly byId: ReadonlyMap<string, BackupRecord>;
  private readonly bySource: ReadonlyMap<string | undefined, readonly BackupRecord[]>;

  constructor(
    backups: readonly BackupRecord[],
    /** The ids of backups whose record cannot be read at all. */
    readonly unreadable: readonly string[] = [],
    readonly horizon: WalHorizon = new Map(),
    readonly journal: Journal = EMPTY_JOURNAL,
    /** They matter only where `orderNeedsHistories` says so. */
    private readonly histories: ReadonlyMap<number, History> = new Map(),
  ) {
    this.order = orderBackups(backups, histories);
    this.backups = this.order.backups;
    this.byId = new Map(backups.map((backup) => [backup.id, backup]));
    this.bySource = Map.groupBy(
      this.backups.filter(({ combined }) => combined),
      ({ combined }) => combined?.sourceId,
    );
  }

  /** The catalog as it would be if some backups had another status. */
  withStatus(ids: readonly string[], status: BackupStatus): Catalog {
    const changed = new Set(ids);
    return new Catalog(
      this.backups.map((backup) => (changed.has(backup.id) ? { ...backup, status } : backup)),
      this.unreadable,
      this.horizon,
      this.journal,
      this.histories,
    );
  }

  withHorizon(horizon: WalHorizon): Catalog {
    return new Catalog(this.backups, this.unreadable, horizon, this.journal, this.histories);
  }

  get(id: string | null): BackupRecord | undefined {
    return id === null ? undefined : this.byId.get(id);
  }

  /** The synthetic FULLs that were made from a backup, and so hold the same pages. Newest first. */
  syntheticFullsOf(id: string | null): readonly BackupRecord[] {
    return (id !== null && this.bySource.get(id)) || [];
  }

  /**
   * What a backup builds on. A validated synthetic FULL stands in for the INCR that it was made
   * from, so that the old chain can go even when backups went on during the combine.
   */
  parentOf({ parentId }: BackupRecord): BackupRecord | undefined {
    const named = this.get(parentId);
    const synthetic = this.syntheticFullsOf(parentId);
    if (synthetic.length === 0) return named;
    const either = named ? [named, ...synthetic] : synthetic;
    return synthetic.find(isValidated) ?? either.find(isUsable) ?? either.find(holdsData) ?? named;
  }

  /** The backup, then its parent, and so on as far as the records go. */
  *lineage(backup: BackupRecord): Generator<BackupRecord> {
    let next: BackupRecord | undefined = backup;
    for (let left = this.backups.length; next && left > 0; left--) {
      yield next;
      next = this.parentOf(next);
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
      if (backup.mode !== 'full' && !this.parentOf(backup)) {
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
