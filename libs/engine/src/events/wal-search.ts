import { nameOf, type DataBackup } from '#catalog/backup-record';
import { CLOCK_SLACK, noBackupFor, restoreCandidates } from '#catalog/restore-candidates';
import { hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { segmentNumberOf } from '#postgres/wal/wal-name';

import { findLivingHistory } from '../history/find-living.js';
import { lookAtLive, type LiveServer } from '../history/live-wal.js';
import type { Operation } from '../operation.js';
import { unbrokenSegments } from '../wal/follow-wal.js';
import { availableWal, type WalInventory } from '../wal/wal-inventory.js';
import type { WalSource } from '../wal/wal-source.js';
import type { WalEnd } from './wal-follower.js';

/** A backup and the backups that it builds on, newest first. */
export type Chain = readonly DataBackup[];

/** In milliseconds since 1970. `until` is the first that is left out. */
export interface Period {
  readonly since: number;
  readonly until?: number;
}

export interface Reach {
  /** No earlier than the end of the oldest backup. */
  readonly since: string;
  /** Whether a server's pg_wal was at hand. */
  readonly isLive: boolean;
}

/** What has been found from the end of one backup, as far as its WAL goes. */
export interface Stretch {
  readonly end: WalEnd;
  /** A transaction that began before the backup has committed in the time that is asked for. */
  readonly hasOlder: boolean;
}

/** The backups and the WAL of the living history, for a search that begins at one of those backups. */
export class WalSearch {
  private constructor(
    private readonly inventory: WalInventory,
    private readonly walSegmentSize: number,
    readonly history: History,
    /** Oldest first, and never empty. */
    readonly chains: readonly Chain[],
    /** Whether a server's pg_wal is at hand. */
    readonly isLive: boolean,
    /** That the cluster may have gone on along another history. */
    readonly warnings: readonly string[],
    /** Whether other WAL lies across a pg_upgrade. */
    readonly hasGenerations: boolean,
  ) {}

  static async open(op: Operation, server: LiveServer): Promise<WalSearch> {
    op.pool.warmUp();
    const catalog = await op.repository.records.load();
    const live = await lookAtLive(op, catalog, server);
    const inventory = await availableWal(op);
    await inventory.addUnfinished(live.files);
    const { history, unexplained } = await findLivingHistory(op, catalog, {
      inventory,
      live: live.primary,
    });
    const standIn = inventory.standInFor(history);
    if (standIn) await inventory.add(standIn);

    const chains = [...restoreCandidates(catalog, history, { kind: 'end' }, Date.now())]
      .flatMap(({ chain }) => (chain ? [chain] : []))
      .toReversed();
    if (chains.length === 0) {
      throw noBackupFor(catalog, history, { kind: 'end' }, op.repository.hasGenerations);
    }
    const warnings: string[] = [];
    if (!live.primary && unexplained.length > 0) {
      warnings.push(
        `A LATER TIMELINE EXISTS: these are the events of timeline ${history.timeline}, and not of ${unexplained.join(' or ')}. If the cluster went on there, look on its primary's host with -D PGDATA, or back that up first.`,
      );
    }
    const { walSegmentSize } = op.repository.cluster;
    return new WalSearch(
      inventory,
      walSegmentSize,
      history,
      chains,
      live.files.length > 0,
      warnings,
      op.repository.hasGenerations,
    );
  }

  /** Nothing is found before this time, at which the oldest backup ended. */
  get earliest(): number {
    return endOf(this.chains[0]!);
  }

  reachSince(since: number): Reach {
    return { since: formatIsoTime(Math.max(since, this.earliest)), isLive: this.isLive };
  }

  /** The number of the segment in which a backup starts. */
  startOf([tip]: Chain): number {
    return segmentNumberOf(tip!.wal.start, this.walSegmentSize);
  }

  /** The consecutive segments from the one in which a backup starts. */
  sourcesOf(chain: Chain): WalSource[] {
    const { inventory, history, walSegmentSize } = this;
    return unbrokenSegments(
      { files: inventory.files, history },
      this.startOf(chain),
      walSegmentSize,
    );
  }

  /** Whether no segment is missing between two backups. */
  reaches(earlier: Chain | undefined, later: Chain): boolean {
    return (
      earlier !== undefined &&
      this.startOf(earlier) + this.sourcesOf(earlier).length > this.startOf(later)
    );
  }

  /** The segment at which the WAL ends too early, if it does: "the WAL segment … is missing". */
  gapAt({ endsIn, isBroken }: NonNullable<WalEnd>): string | undefined {
    const { inventory, history } = this;
    const name = segmentOnPath(history, endsIn, this.walSegmentSize);
    const source = inventory.files.get(name);
    const isGap =
      isBroken ||
      (source?.origin === 'archived' && !source.partial) ||
      this.chains.some((chain) => this.startOf(chain) > endsIn) ||
      inventory.nextOnPath(history, endsIn) !== undefined;
    return isGap ? `the WAL segment ${name} is ${source ? 'damaged' : 'missing'}` : undefined;
  }

  /** Begins at the last backup that ended before `since`, and after a gap at the next one. */
  async stretchesSince<Found extends Stretch>(
    since: number,
    searchFrom: (chain: Chain) => Promise<Found>,
  ): Promise<{ stretches: Found[]; warnings: string[] }> {
    const chains = [...this.chains];
    const stretches: Found[] = [];
    const warnings: string[] = [];

    let at = Math.max(
      0,
      chains.findLastIndex((chain) => endOf(chain) < since),
    );
    let earliest = 0;
    while (at < chains.length) {
      let stretch: Found;
      try {
        stretch = await searchFrom(chains[at]!);
      } catch (error) {
        if (!hasCode(error, 'CORRUPT_DATA') || chains.length === 1) throw error;
        warnings.push(
          `passing over ${nameOf(chains[at]![0]!)}, so events may be missing: ${error.message}`,
        );
        chains.splice(at, 1);
        at = Math.max(earliest, at - 1);
        continue;
      }

      // To count all rows of a long transaction, begin before it.
      if (stretch.hasOlder && at > earliest && this.reaches(chains[at - 1], chains[at]!)) {
        at--;
        continue;
      }

      stretches.push(stretch);
      if (!stretch.end) break;
      const { endsIn } = stretch.end;
      const next = chains.findIndex((chain, i) => i > at && this.startOf(chain) > endsIn);
      const gap = this.gapAt(stretch.end);
      if (gap) {
        const again = next < 0 ? 'on' : `until the end of ${nameOf(chains[next]![0]!)}`;
        warnings.push(`${gap}, so events from there ${again} are not listed`);
      }
      if (next < 0) break;
      at = earliest = next;
    }
    return { stretches, warnings: [...warnings, ...this.warnings] };
  }
}

function endOf([tip]: Chain): number {
  return tip!.recovery?.at ?? tip!.endedAt ?? tip!.startedAt;
}

/** Until a backup has ended, its catalogs are not those of any one moment. */
export function isAfterBackup([tip]: Chain, lsn: number): boolean {
  return lsn >= tip!.wal.stop;
}

/** `time` is in microseconds, as WAL has it. */
export function isWithin({ since, until = Infinity }: Period, time: number): boolean {
  return time >= since * 1000 && time < until * 1000;
}

/** Whether no commit after one of this time, in microseconds, can be within the period. */
export function isPast({ until = Infinity }: Period, time: number): boolean {
  return time / 1000 > until + CLOCK_SLACK && time / 1000 < Date.now();
}
