/** The share of drops in one attempt at a revert: what is left to do, what becomes of it, and what the repository keeps of that. */
import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import type { TableRevert } from '#catalog/revert';
import { PgmusterError } from '#common/errors';
import type { RevertRecord } from '#repository/records/revert-log';

import type { Transaction } from '../find/describe.js';
import { isOwnTransaction, shortXid, type Ledger } from '../ledger.js';
import type { LiveDatabase } from '../live-database.js';
import type { RevertRequest, SampleRow } from '../revert-request.js';
import type { DropOutcome } from './drop-tally.js';
import type { Drop } from './drop.js';
import { OrphanRows } from './orphan-rows.js';
import { previewDrops, writeDrops } from './revert-drops.js';

export interface DropShare extends Omit<DropOutcome, 'made'> {
  readonly samples: readonly SampleRow[];
  /** A file with lines for the file of conflicts, if there are any. */
  readonly conflictLines?: string;
  /** Empty when nothing comes back. */
  readonly record: RevertRecord['drops'];
}

export const NO_DROPS: DropShare = { tables: [], objects: [], notes: [], samples: [], record: [] };

export interface DropEvidence {
  readonly request: RevertRequest;
  readonly live: LiveDatabase;
  readonly transactions: readonly Transaction[];
  readonly drops: readonly Drop[];
  /** The reverts that have committed. */
  readonly ledger: Ledger;
}

export async function shareOfDrops(
  evidence: DropEvidence,
  step: 'preview' | 'write',
): Promise<DropShare> {
  const { request, live, transactions, ledger } = evidence;
  const earlier = new Set<number>();
  const drops = evidence.drops.map((drop) => {
    const done = new Set<string>();
    for (const record of ledger) {
      const own = record.drops.find(({ xid, lsn }) => xid === drop.xid && lsn === drop.lsn);
      for (const key of own?.made ?? []) done.add(key);
      if (own) earlier.add(shortXid(record.xid));
    }
    return { ...drop, lost: drop.lost.filter(({ key }) => !done.has(key)) };
  });

  const orphans = new OrphanRows(join(request.scratch, 'pgmuster_orphans'), live.encoding.id);
  await rm(orphans.file, { force: true });
  const { tables, objects, notes, made, successors } = await (
    step === 'preview' ? previewDrops : writeDrops
  )(live.session, {
    drops,
    onConflict: request.onConflict,
    hasTableList: 'xids' in request.which && request.tables !== undefined,
    merged: new Set(
      transactions.flatMap(({ leaves }) => leaves.flatMap(({ oid, table }) => [oid, table])),
    ),
    takeOrphans: (table, rows) => orphans.add(table, rows),
  });

  return {
    tables,
    objects,
    successors,
    notes: [
      ...earlier.values().map((xid) => `what the revert ${xid} has taken back is left alone`),
      ...notes,
      ...transactions.flatMap(({ losses }) => losses?.notes ?? []),
    ],
    samples: orphans.samples,
    conflictLines: orphans.samples.length > 0 ? orphans.file : undefined,
    record: drops
      .map(({ xid, lsn, lost }) => ({
        xid,
        lsn,
        made: lost.map(({ key }) => key).filter((key) => made.has(key)),
      }))
      .filter((one) => one.made.length > 0),
  };
}

/** A table may have had rows changed and a column or a partition dropped. It gets one line. */
export function addCounts(
  merged: readonly TableRevert[],
  dropped: readonly TableRevert[],
): TableRevert[] {
  const byName = new Map(merged.map((counts) => [counts.table, counts]));
  for (const more of dropped) {
    const counts = byName.get(more.table);
    const parentGone = (counts?.causes['parent-gone'] ?? 0) + more.conflicts;
    byName.set(
      more.table,
      counts
        ? {
            ...counts,
            inserted: counts.inserted + more.inserted,
            updated: counts.updated + more.updated,
            conflicts: counts.conflicts + more.conflicts,
            causes: { ...counts.causes, ...(parentGone > 0 && { 'parent-gone': parentGone }) },
          }
        : more,
    );
  }
  return [...byName.values()];
}

/** To take such a revert back would be to drop tables, with whatever has been written to them since. */
export function assertNoRevertOfDrop(transactions: readonly Transaction[], ledger: Ledger): void {
  const withDrops = ledger.filter(({ drops }) => drops.length > 0);
  const own = transactions.find((transaction) => isOwnTransaction(withDrops, transaction));
  if (!own) return;
  throw new PgmusterError(
    'REVERT_REFUSED',
    `transaction ${own.xid} is a revert that brought dropped objects back, and a revert drops nothing`,
    {
      facts: { xid: own.xid },
      hint: 'Nothing was written. If the drop was right after all, run it again yourself.',
    },
  );
}
