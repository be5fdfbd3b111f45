import { inRuns } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { sum } from '#common/units';
import type { Session } from '#postgres/client/session';

import type { DropReader } from './drops/drop-reader.js';
import type { Drop } from './drops/drop.js';
import { nameOfTable, type Leaf } from './find/describe.js';
import { NO_TID, formatTid, type Places } from './find/net-changes.js';
import { MAX_ROWS, assertFewEnough, type Located } from './find/row-changes.js';
import type { Moment, Moments } from './moments.js';
import { blame, refuseTable } from './refusal.js';
import type { Spool } from './spool.js';
import { describeTable, storedColumns, withoutColumns, type TableShape } from './table-shape.js';

const TIDS_AT_ONCE = 20_000;
export const NO_VERSION = -1;

/** One transaction's share of a table's changes. */
export interface Share {
  readonly xid: number;
  readonly lsn: number;
  readonly first: number;
  readonly end: number;
}

/** What the accident did to one table. */
export interface TableDamage {
  /** As it was before the first change. A version has its ctid, and then this shape's stored columns. */
  readonly shape: TableShape;
  /** The filenode that the accident left each of its leaves with, by OID. */
  readonly leaves: Map<number, number>;
  /** For each change, where the spool has the row's version before it and after it. */
  readonly before: number[];
  readonly after: number[];
  readonly shares: Share[];
}

/** Where a sequence stood before the accident set it back. */
export interface SequenceDamage {
  readonly oid: number;
  readonly value: string;
}

export interface Damage {
  readonly tables: readonly TableDamage[];
  readonly sequences: readonly SequenceDamage[];
  readonly drops: readonly Drop[];
}

export function justBefore({ commit }: Located): Moment {
  return { last: commit.previous, end: commit.start };
}

export function justAfter({ commit }: Located): Moment {
  return { last: commit.start, end: commit.end };
}

/** Reads each changed row as others saw it just before its transaction's commit, and just after. */
export async function readVersions(
  moments: Moments,
  transactions: readonly Located[],
  spool: Spool,
  dropped: DropReader,
): Promise<Damage> {
  const { session } = moments;
  await session.set({
    enable_seqscan: 'off',
    synchronize_seqscans: 'off',
    max_parallel_workers_per_gather: '0',
  });
  const reader = new VersionReader(session, spool);
  const sequences: SequenceDamage[] = [];

  for (const transaction of transactions) {
    const byTable = [...Map.groupBy(transaction.leaves, ({ table }) => table).values()];
    await moments.advanceTo(justBefore(transaction));
    for (const leaves of byTable) {
      await reader.readBefore(transaction, leaves).catch(blame(nameOfTable(leaves[0]!)));
    }
    for (const { oid } of transaction.restarted) {
      sequences.push(...(await readSequence(session, oid)));
    }
    await dropped.readBefore(moments, transaction);

    await moments.advanceTo(justAfter(transaction));
    await dropped.readAfter(transaction);
    for (const leaves of byTable) {
      await reader.readAfter(transaction, leaves).catch(blame(nameOfTable(leaves[0]!)));
    }
    transaction.changes.clear();
  }
  return { tables: [...reader.tables.values()], sequences, drops: dropped.drops };
}

async function readSequence(session: Session, oid: number): Promise<SequenceDamage[]> {
  const { name } = await session.one<{ name: string }>('SELECT $1::oid::regclass::text AS name', [
    oid,
  ]);
  const rows = await session.query<{ value: string }>(
    `SELECT last_value AS value FROM ${name} WHERE is_called`,
  );
  return rows.map(({ value }) => ({ oid, value }));
}

/** A leaf's name at this moment, and its table's columns. */
const NAMES = `
  SELECT $2::oid::regclass::text AS leaf,
    json_agg(json_build_object('number', attnum, 'sql', quote_ident(attname), 'typeId', atttypid::bigint) ORDER BY attnum) AS columns
  FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped AND attgenerated = ''`;

interface Names {
  readonly leaf: string;
  readonly columns: Array<{ number: number; sql: string; typeId: number }> | null;
}

type Side = 'before' | 'after';

class VersionReader {
  readonly tables = new Map<number, TableDamage>();

  constructor(
    private readonly session: Session,
    private readonly spool: Spool,
  ) {}

  async readBefore(transaction: Located, leaves: readonly Leaf[]): Promise<void> {
    const { table: oid } = leaves[0]!;
    if (!this.tables.has(oid)) {
      // A column that the transaction drops comes back after the merge, with all its values.
      const shape = withoutColumns(
        (await describeTable(this.session, oid))!,
        lostColumns(transaction, oid),
      );
      this.tables.set(oid, { shape, leaves: new Map(), before: [], after: [], shares: [] });
    }
    const table = this.tables.get(oid)!;
    for (let count = transaction.changes.get(oid)?.length ?? 0; count > 0; count--) {
      addChange(table);
    }
    await this.read(table, transaction, leaves, 'before');
  }

  async readAfter(transaction: Located, leaves: readonly Leaf[]): Promise<void> {
    const table = this.tables.get(leaves[0]!.table)!;
    await this.read(table, transaction, leaves, 'after');
    for (const { oid, filenodeAfter } of leaves) table.leaves.set(oid, filenodeAfter);
    const { xid, lsn } = transaction;
    table.shares.push({ xid, lsn, first: nextShareOf(table), end: table.before.length });
  }

  private async read(
    table: TableDamage,
    transaction: Located,
    leaves: readonly Leaf[],
    side: Side,
  ): Promise<void> {
    const { changes, xid } = transaction;
    const lost = lostColumns(transaction, table.shape.oid);
    const places = changes.get(table.shape.oid)?.[side];
    const byLeaf = changesByLeaf(places);
    for (const { oid, isTruncated } of leaves) {
      const wanted = byLeaf.get(oid) ?? [];
      if (!isTruncated && wanted.length === 0) continue;
      const select = await this.select(table, oid, side, lost);
      if (isTruncated) {
        const others =
          sum(this.tables.values(), ({ before }) => before.length) - table.before.length;
        await this.spool.fill(this.session, `${select} LIMIT ${MAX_ROWS + 1}`, (_, place) => {
          table[side][addChange(table)] = place;
          assertFewEnough(others + table.before.length);
        });
      }

      const first = nextShareOf(table);
      for (const run of inRuns(wanted, TIDS_AT_ONCE)) {
        const missing = new Map(run.map((change) => [formatTid(places!.tids[change]!), change]));
        const tids = `'{"${[...missing.keys()].join('","')}"}'`;
        await this.spool.fill(
          this.session,
          `${select} WHERE ctid = ANY (${tids})`,
          (tid, place) => {
            table[side][first + missing.get(tid)!] = place;
            missing.delete(tid);
          },
        );
        if (missing.size > 0) throw unseen(table.shape.name, xid, side, missing.size);
      }
    }
  }

  /** Reads the columns that the table had at first, under the names that they have now. */
  private async select(
    { shape }: TableDamage,
    oid: number,
    side: Side,
    lost: readonly number[],
  ): Promise<string> {
    const { leaf, columns } = await this.session.one<Names>(NAMES, [shape.oid, oid]);
    const wanted = storedColumns(shape);
    const now = (columns ?? []).filter(({ number }) => !lost.includes(number));
    // A column that a transaction has only just added holds nothing that it could have harmed.
    const isSame =
      wanted.every(
        ({ number, typeId }, i) => now[i]?.number === number && now[i].typeId === typeId,
      ) &&
      (side === 'after' || now.length === wanted.length);
    if (!isSame) {
      throw refuseTable(
        shape.name,
        'its columns were changed by these transactions, or between them',
      );
    }
    const list = ['ctid', ...now.slice(0, wanted.length).map(({ sql }) => sql)];
    return `SELECT ${list.join(', ')} FROM ONLY ${leaf}`;
  }
}

function lostColumns({ losses }: Located, oid: number): number[] {
  return (losses?.columns ?? []).filter(({ table }) => table === oid).map(({ number }) => number);
}

function nextShareOf({ shares }: TableDamage): number {
  return shares.at(-1)?.end ?? 0;
}

function addChange({ before, after }: TableDamage): number {
  after.push(NO_VERSION);
  return before.push(NO_VERSION) - 1;
}

function changesByLeaf(places: Places | undefined): Map<number, number[]> {
  const byLeaf = new Map<number, number[]>();
  places?.tids.forEach((tid, change) => {
    if (tid === NO_TID) return;
    const leaf = places.leaves[change]!;
    if (byLeaf.has(leaf)) byLeaf.get(leaf)!.push(change);
    else byLeaf.set(leaf, [change]);
  });
  return byLeaf;
}

/** WAL and the backup's pages are two witnesses, and must agree on every row. */
function unseen(table: string, xid: number, side: Side, rows: number): PgmusterError {
  return new PgmusterError(
    'REVERT_REFUSED',
    `${table} cannot be taken back: ${rows} row(s) that WAL names are not there just ${side} transaction ${xid}`,
    {
      facts: { table, xid, rows },
      hint: 'Nothing was written. Check the backup with "pgmuster drill", and report this.',
    },
  );
}
