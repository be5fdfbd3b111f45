import type { DataBackup } from '#catalog/backup-record';
import { PG_CLASS, PG_DATABASE, PG_INHERITS, PG_NAMESPACE } from '#postgres/catalogs/system-rows';
import { malformedRecord, readBody } from '#postgres/wal/record-body';
import {
  KINDS,
  XACT_MANAGER,
  kindOf,
  managerOf,
  xidOf,
  xidPrecedes,
} from '#postgres/wal/record-kinds';
import { fromPostgresEpoch } from '#postgres/wal/timestamp';
import { transactionEnd } from '#postgres/wal/transaction-end';
import { restorePointName } from '#postgres/wal/wal-record';
import { segmentNumberOf } from '#postgres/wal/wal-name';
import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../operation.js';
import type { WalSource } from '../wal/wal-source.js';
import {
  CatalogReplica,
  UnwatchedCatalog,
  type CatalogChange,
  type CatalogDrop,
} from './catalog-replica.js';
import { ENTRY, ENTRY_SIZE, type Digest, type Growth } from './digest.js';
import { foldDigests, type DigestQuestion, type Folded } from './digest-supply.js';
import {
  addCount,
  harmedRows,
  isRowCount,
  withoutMoves,
  type RowCount,
  type Tally,
} from './row-counts.js';
import { StoredCatalogs } from './stored-catalogs.js';
import { GrowthSum, SMALLEST_TABLE, TableSizes } from './table-sizes.js';

/** The index leaves out the transactions that delete and update fewer rows than this, unless those are nearly all of a table. */
export const INDEXED_ROWS = 100;

export type { RowCount };

const NONE: ReadonlyMap<number, number> = new Map();

const COUNTED: Readonly<Record<number, Tally['kind']>> = {
  [ENTRY.deleted]: 'delete',
  [ENTRY.updated]: 'update',
  [ENTRY.inserted]: 'insert',
  [ENTRY.moved]: 'move',
};

/** A transaction with its subtransactions, as it commits. LSNs and microseconds fit a number. */
export interface Commit {
  readonly xid: number;
  /** Those that committed with it. */
  readonly subtransactions: readonly number[];
  readonly lsn: number;
  readonly time: number;
  readonly counts: readonly RowCount[];
  readonly changes: readonly CatalogChange[];
  readonly drops: readonly CatalogDrop[];
  /** As all DDL does, also where `changes` and `drops` are empty. */
  readonly changesCatalogs: boolean;
  /** If the listener `weighsTables`: the files in which it hit nearly every row, with the rows that each had. */
  readonly nearlyAll: ReadonlyMap<number, number>;
  /** It may have done more before the backup began. */
  readonly isOlder: boolean;
}

export interface Listener {
  /** Deleted and updated rows count. With 0, every commit is told. */
  readonly minRows: number;
  /** Whether to look for transactions that hit nearly every row of a table. Whoever adds to the index must. */
  readonly weighsTables?: boolean;
  /** The transactions, or subtransactions, whose end is told however little they did. */
  readonly xids?: ReadonlySet<number>;
  /** Gets each commit that is older, changes catalogs, has `minRows` or hits nearly all of a table. The catalogs are as just before it. */
  commit?(commit: Commit): Promise<void>;
  /** Gets a transaction and its subtransactions, if one of them is among `xids`. */
  abort?(xids: readonly number[]): void;
  restorePoint?(point: { lsn: number; time: number; name: Buffer }): void;
  /** Whether nothing from a commit of this time on is needed. Transactions before `firstWhole` are older. */
  isPast?(time: number, firstWhole: number | undefined): boolean;
}

export interface FollowRequest {
  readonly chain: readonly DataBackup[];
  readonly image: ChainImage;
  /** Consecutive segments from the one in which the chain's tip starts. */
  readonly sources: readonly WalSource[];
  /** Records from this LSN on are not replayed. */
  readonly until?: number;
  /** Catalogs to keep up besides those that name tables. */
  readonly catalogs?: readonly number[];
  readonly index: DigestQuestion['index'];
}

/** How the WAL ended, unless the listener or the request ended the reading. */
export type WalEnd = { readonly endsIn: number; readonly isBroken: boolean } | undefined;

/**
 * Follows transactions and catalogs from a backup through its WAL. `look` is called anew whenever a
 * catalog turns out to have moved to another file.
 */
export async function followCatalogs<T>(
  op: Operation,
  request: FollowRequest,
  look: (replica: CatalogReplica, replay: (listener: Listener) => Promise<WalEnd>) => Promise<T>,
): Promise<T> {
  const { chain, image, sources, index, catalogs = [] } = request;
  const { majorVersion, walSegmentSize } = op.repository.cluster;
  const first = segmentNumberOf(chain[0]!.wal.start, walSegmentSize);
  await using stored = new StoredCatalogs(op.source, chain, image);

  // A catalog's first file has its OID for a name.
  const watched = new Set([PG_CLASS, PG_DATABASE, PG_NAMESPACE, PG_INHERITS, ...catalogs]);
  for (;;) {
    try {
      const replica = await CatalogReplica.begin(stored, watched, majorVersion);
      return await look(replica, async (listener) => {
        const follower = new Follower(replica, listener, request, majorVersion);
        await foldDigests(op, { sources, first, watched, index }, (digest) =>
          follower.fold(digest),
        );
        return follower.isSatisfied
          ? undefined
          : { endsIn: follower.endsIn ?? first + sources.length, isBroken: follower.isBroken };
      });
    } catch (error) {
      if (!(error instanceof UnwatchedCatalog)) throw error;
      for (const filenode of error.filenodes) watched.add(filenode);
    }
  }
}

interface OpenTransaction {
  readonly counts: Tally[];
  readonly changes: CatalogChange[];
  readonly drops: CatalogDrop[];
  /** It has written to a catalog, or began in an earlier digest. */
  matters: boolean;
  changesCatalogs?: true;
}

class Follower {
  isSatisfied = false;
  endsIn: number | undefined;
  isBroken = false;

  private readonly open = new Map<number, OpenTransaction>();
  private readonly start: number;
  private readonly until: number;
  /** Transactions from this one on began after the backup did. Its checkpoint's record says which. */
  private firstWhole: number | undefined;
  private readonly sizes: TableSizes;
  private kept = new Set<number>();
  /** What the transactions that the index leaves out have done to sizes since the last that it keeps. */
  private readonly leftOut = new GrowthSum();
  private growth = new Map<number, Growth[]>();
  /** The offset of the entry that is being folded. */
  private at = 0;

  constructor(
    private readonly replica: CatalogReplica,
    private readonly listener: Listener,
    { chain, until = Infinity }: FollowRequest,
    private readonly majorVersion: number,
  ) {
    this.start = Number(chain[0]!.wal.start);
    this.until = until;
    this.sizes = new TableSizes(replica);
  }

  async fold(digest: Digest): Promise<Folded> {
    const { entries } = digest;
    const records = Buffer.from(
      digest.records.buffer,
      digest.records.byteOffset,
      digest.records.length,
    );
    this.kept = new Set();
    this.growth = new Map();
    let lastTime = 0;

    for (let at = 0; at < entries.length; at += ENTRY_SIZE) {
      this.at = at;
      const type = entries[at]!;
      const xid = entries[at + 1]!;
      const a = entries[at + 2]!;
      const b = entries[at + 3]!;
      const c = entries[at + 4]!;

      const counted = COUNTED[type];
      if (counted) {
        addCount(this.transaction(xid).counts, counted, a, b, c);
      } else if (type === ENTRY.grown) {
        if (this.firstWhole !== undefined) this.sizes.growth.add(a, b, c);
      } else if (type === ENTRY.checkpoint) {
        // The backup's files were copied after its checkpoint, so growth counts from one.
        this.noteGrowth(at);
        if (a >= this.start) this.firstWhole ??= xid;
      } else if (a >= this.until) {
        this.isSatisfied = true;
        break;
      } else if (type === ENTRY.record) {
        await this.replay(a, records.subarray(b, b + c)).catch(asMalformed(a));
      } else {
        lastTime = b;
        // Most transactions are small, and do not cost a turn of the event loop.
        if (this.isSmall(xid)) this.endSmall(xid, type === ENTRY.committed);
        else await this.end([xid], type === ENTRY.committed, a, b).catch(asMalformed(a));
      }
    }

    for (const [xid, transaction] of this.open) {
      transaction.matters = true;
      this.kept.add(xid);
    }
    this.noteGrowth(entries.length);
    this.endsIn = digest.endsIn;
    this.isBroken = digest.isBroken ?? false;
    this.isSatisfied ||= this.listener.isPast?.(lastTime, this.firstWhole) ?? false;
    const isDone = this.isSatisfied || this.endsIn !== undefined;
    return { kept: this.kept, growth: this.growth, isDone };
  }

  private async replay(lsn: number, bytes: Buffer): Promise<void> {
    const record = { lsn: BigInt(lsn), bytes };
    if (managerOf(bytes) === XACT_MANAGER) {
      const { xid, subtransactions, isCommit, time, changesCatalogs } = transactionEnd(
        record,
        this.majorVersion,
      );
      if (changesCatalogs) {
        this.transaction(xid).matters = true;
        this.transaction(xid).changesCatalogs = true;
      }
      await this.end([xid, ...subtransactions], isCommit, lsn, Number(time));
    } else if (kindOf(bytes) === KINDS.restorePoint) {
      const time = readBody(record, this.majorVersion, ({ data }) => data.readBigInt64LE(0));
      const name = restorePointName(record)!;
      this.listener.restorePoint?.({ lsn, time: Number(fromPostgresEpoch(time)), name });
    } else {
      // The backup has what came before its start.
      const { changes = [], drops = [] } =
        lsn >= this.start ? await this.replica.apply(record) : {};
      if (xidOf(bytes) === 0) return;
      const transaction = this.transaction(xidOf(bytes));
      transaction.matters = true;
      transaction.changes.push(...changes);
      transaction.drops.push(...drops);
    }
  }

  private isOlder(xid: number): boolean {
    return this.firstWhole === undefined || xidPrecedes(xid, this.firstWhole);
  }

  private isSmall(xid: number): boolean {
    const transaction = this.open.get(xid);
    if (this.isOlder(xid) || transaction?.matters || this.listener.xids?.has(xid)) return false;
    const { minRows, weighsTables } = this.listener;
    const limit = Math.min(minRows, weighsTables ? SMALLEST_TABLE : INDEXED_ROWS);
    return harmedRows(transaction?.counts ?? []) < limit;
  }

  private endSmall(xid: number, isCommit: boolean): void {
    const transaction = this.open.get(xid);
    this.open.delete(xid);
    if (transaction && isCommit) this.grow(transaction.counts, false);
  }

  private grow(tallies: readonly Tally[], isKept: boolean): void {
    if (!this.listener.weighsTables) return;
    if (this.firstWhole !== undefined) this.sizes.growth.addCommit(tallies);
    if (isKept) this.noteGrowth(this.at);
    else this.leftOut.addCommit(tallies);
  }

  private noteGrowth(at: number): void {
    this.growth.set(at, this.leftOut.take());
  }

  private async end(
    xids: readonly number[],
    isCommit: boolean,
    lsn: number,
    time: number,
  ): Promise<void> {
    const parts = xids.flatMap((one) => this.open.get(one) ?? []);
    for (const one of xids) this.open.delete(one);
    const tallies: Tally[] = [];
    for (const { kind, database, filenode, rows } of parts.flatMap((part) => part.counts)) {
      addCount(tallies, kind, database, filenode, rows);
    }

    const xid = xids[0]!;
    const isOlder = this.isOlder(xid);
    const { listener } = this;
    const rows = isCommit ? harmedRows(tallies) : 0;
    const nearlyAll =
      listener.weighsTables && rows >= SMALLEST_TABLE ? await this.sizes.nearlyAll(tallies) : NONE;
    const matters = isOlder || parts.some((part) => part.matters);
    const isKept = matters || rows >= INDEXED_ROWS || nearlyAll.size > 0;
    if (isKept) for (const one of xids) this.kept.add(one);
    const isNamed = xids.some((one) => listener.xids?.has(one));
    if (!isCommit) return isNamed ? listener.abort?.(xids) : undefined;

    this.grow(tallies, isKept);
    const changes = parts.flatMap((part) => part.changes).sort((a, b) => a.order - b.order);
    const isDdl = changes.length > 0 || parts.some((part) => part.changesCatalogs);
    const isTold = isNamed || isOlder || isDdl || rows >= listener.minRows || nearlyAll.size > 0;
    if (isTold && listener.commit) {
      const counts = tallies.every(isRowCount)
        ? tallies
        : await withoutMoves(this.replica, tallies, changes);
      const subtransactions = xids.slice(1);
      const drops = parts.flatMap((part) => part.drops);
      await listener.commit({
        xid,
        subtransactions,
        lsn,
        time,
        counts,
        changes,
        drops,
        changesCatalogs: isDdl,
        nearlyAll,
        isOlder,
      });
    }
    if (matters) this.replica.commit(xids);
  }

  private transaction(xid: number): OpenTransaction {
    let transaction = this.open.get(xid);
    if (!transaction) {
      this.open.set(xid, (transaction = { counts: [], changes: [], drops: [], matters: false }));
    }
    return transaction;
  }
}

/** For `catch`: a field or a row that lies beyond its bytes, or a time that is none, is the record's fault. */
function asMalformed(lsn: number): (error: unknown) => never {
  return (error) => {
    throw error instanceof RangeError ? malformedRecord(BigInt(lsn)) : error;
  };
}
