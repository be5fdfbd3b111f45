/** Rows alone cannot say whether a transaction is taken back already: they may have no key, or have changed again. */
import type { Session } from '#postgres/client/session';
import type { History } from '#postgres/wal/timeline';
import type { RevertRecord } from '#repository/records/revert-log';

import type { Operation } from '../operation.js';
import { Successors } from './successors.js';

export type Ledger = readonly RevertRecord[];
export type Range = [first: number, end: number];

interface Commit {
  readonly xid: number;
  readonly lsn: number;
}

/** The reverts after a WAL position, less those that a restore has left behind on another timeline. */
export async function readLedger(op: Operation, history: History, since: number): Promise<Ledger> {
  return (await op.repository.reverts.since(since)).filter(
    ({ timeline, lsn }) =>
      timeline === history.timeline ||
      history.ancestors.some((one) => one.timeline === timeline && lsn <= one.until),
  );
}

/** Leaves out those that did not commit. One that is too old for the server to know is believed. */
export async function committedIn(session: Session, ledger: Ledger): Promise<Ledger> {
  const failed = await session.query<{ xid: string }>(
    `SELECT xid FROM unnest($1::bigint[]) AS xid
     WHERE CASE WHEN xid >= txid_snapshot_xmax(txid_current_snapshot()) THEN true ELSE txid_status(xid) <> 'committed' END`,
    [ledger.map(({ xid }) => xid)],
  );
  return ledger.filter(({ xid }) => !failed.some((one) => one.xid === xid));
}

/** The id that WAL holds. */
export function shortXid(xid: string): number {
  return Number(BigInt(xid) % 2n ** 32n);
}

export function isOwnTransaction(ledger: Ledger, commit: Commit): boolean {
  return ledger.some((record) => isCommitOf(record, commit));
}

function isCommitOf(record: RevertRecord, { xid, lsn }: Commit): boolean {
  return shortXid(record.xid) === xid && record.lsn <= lsn;
}

/** What is taken back already. A revert stops counting for a table when it is itself taken back there. */
export class DoneChanges {
  private readonly parts = new Map<string, Array<{ by: number; done: Range[] }>>();

  constructor(ledger: Ledger) {
    const successors = new Successors(ledger);
    const standing: RevertRecord['parts'] = [];
    for (const record of ledger.toReversed()) {
      const undone = standing.filter((part) => isCommitOf(record, part));
      for (const part of record.parts) {
        const now = successors.table(part.table);
        if (undone.some(({ table }) => successors.table(table) === now)) continue;
        standing.push(part);
        const key = keyOf(part, part.table);
        const known = this.parts.get(key) ?? [];
        this.parts.set(key, [...known, { by: shortXid(record.xid), done: part.done }]);
      }
    }
  }

  /** The reverts that have taken some of a transaction's changes to a table back, and which. */
  of(commit: Commit, table: number): ReadonlyArray<{ by: number; done: readonly Range[] }> {
    return this.parts.get(keyOf(commit, table)) ?? [];
  }
}

function keyOf({ xid, lsn }: Commit, table: number): string {
  return `${xid} ${lsn} ${table}`;
}

/** The runs of marks that are set. */
export function rangesOf(marks: Uint8Array): Range[] {
  const ranges: Range[] = [];
  for (let first = marks.indexOf(1); first >= 0;) {
    const gap = marks.indexOf(0, first);
    ranges.push([first, gap < 0 ? marks.length : gap]);
    first = gap < 0 ? -1 : marks.indexOf(1, gap);
  }
  return ranges;
}
