import { inRuns, loadAhead } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { MIB } from '#common/units';

import { trackProgress, type Operation } from '../../operation.js';
import { MAX_RECORD_SPAN } from '../../wal/follow-wal.js';
import type { Accident, Leaf, Transaction } from './accident.js';
import { NetChanges } from './net-changes.js';
import { ROW_RECORD_SIZE, type CommitPlace } from './row-records.task.js';

const MAX_RUN_BYTES = 32 * MIB;
/** Rows are looked up in Maps, which hold 2 ** 24 entries. */
export const MAX_ROWS = 10_000_000;

/** A transaction with the places of its rows and of its commit. */
export interface Located extends Transaction {
  readonly commit: CommitPlace;
  /** By the table's OID. The rows of a truncated leaf are not among them. */
  readonly changes: Map<number, NetChanges>;
}

/** Reads in the WAL which row versions the transactions ended and made. */
export async function locateRows(op: Operation, accident: Accident): Promise<Located[]> {
  const { walSegmentSize } = op.repository.cluster;
  const { transactions, sources, first, database } = accident;
  const owners = new Map<number, { leaves: Map<number, Leaf>; changes: Located['changes'] }>();
  const filenodes = new Set<number>();
  for (const { xid, subtransactions, leaves } of transactions) {
    const written = leaves.filter(({ isTruncated }) => !isTruncated);
    const owner = {
      leaves: new Map(written.map((leaf) => [leaf.filenode, leaf])),
      changes: new Map<number, NetChanges>(),
    };
    for (const one of [xid, ...subtransactions]) owners.set(one, owner);
    for (const { filenode } of written) filenodes.add(filenode);
  }

  const until = transactions.at(-1)!.lsn;
  const commits = new Set(transactions.map(({ lsn }) => lsn));
  const question = { database, filenodes, xids: new Set(owners.keys()), commits, until };
  const numbers = Array.from(
    { length: Math.floor(until / walSegmentSize) - first + 1 },
    (_, i) => i,
  );
  const beyond = Math.ceil(MAX_RECORD_SPAN / walSegmentSize);
  const advance = trackProgress(op, 'read WAL', numbers.length * walSegmentSize);
  const runs = inRuns(numbers, Math.ceil(MAX_RUN_BYTES / walSegmentSize));
  const found = loadAhead(runs, op.pool.size, ([start = 0, ...rest]) =>
    op.pool.run('findRowRecords', {
      ...question,
      sources: sources.slice(start, start + rest.length + 1 + beyond),
      first: first + start,
      count: rest.length + 1,
    }),
  );

  const places = new Map<number, CommitPlace>();
  for await (const [run, { rows, commits: placed }] of found) {
    op.signal.throwIfAborted();
    for (const place of placed) places.set(place.start, place);
    for (let at = 0; at < rows.length; at += ROW_RECORD_SIZE) {
      const { leaves, changes } = owners.get(rows[at]!)!;
      const leaf = leaves.get(rows[at + 1]!);
      if (!leaf) continue;
      let ofTable = changes.get(leaf.table);
      if (!ofTable) changes.set(leaf.table, (ofTable = new NetChanges()));
      ofTable.add(leaf.oid, rows[at + 2]!, rows[at + 3]!);
    }
    advance(run.length * walSegmentSize);
  }

  return transactions.map((transaction) => {
    const { changes } = owners.get(transaction.xid)!;
    for (const ofTable of changes.values()) ofTable.finish();
    return { ...transaction, commit: places.get(transaction.lsn)!, changes };
  });
}

export function assertFewEnough(rows: number): void {
  if (rows <= MAX_ROWS) return;
  throw new PgmusterError('REVERT_REFUSED', `one revert takes at most ${MAX_ROWS} rows back`, {
    facts: { limit: MAX_ROWS },
    hint: 'Nothing was written. Take fewer transactions or tables at a time, or bring the whole table back with "pgmuster rescue".',
  });
}
