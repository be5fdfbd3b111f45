/** Divides a transaction between the merge of rows and the revert of drops. */
import { formatTableName } from '#postgres/catalogs/identifiers';

import type { Leaf, Transaction } from '../find/describe.js';
import { refuseTable } from '../refusal.js';
import type { LostRelation, Losses } from './losses.js';

/**
 * Leaves the merge only the tables that it can take. A dropped table comes back whole. One that a
 * migration made in its place stays, and so do the rows of one that it also rewrote.
 */
export function apartFromLosses<T extends Transaction>(transaction: T): T {
  const { xid, leaves, losses } = transaction;
  if (!losses) return transaction;

  const lost = new Map(losses.relations.map((relation) => [relation.oid, relation]));
  const isApart = ({ oid, obstacle }: Leaf): boolean =>
    obstacle !== undefined && (lost.has(oid) || losses.made.includes(oid));
  const notes = leaves
    .filter((leaf) => isApart(leaf) && lost.get(leaf.oid)?.isDropped === false)
    .map(
      ({ names, obstacle }) =>
        `in ${formatTableName(names.at(-1)!)}, what transaction ${xid} wrote to other columns stays: ${obstacle}`,
    );
  return {
    ...transaction,
    leaves: leaves.filter((leaf) => !isApart(leaf)),
    losses: { ...losses, notes },
  };
}

/** Applies --table and --except-table. Undefined when they leave nothing to bring back. */
export function wantedLosses(
  losses: Losses | undefined,
  isTaken: (relation: LostRelation) => boolean,
  hasTableList: boolean,
): Losses | undefined {
  if (!losses) return undefined;
  const relations = losses.relations.map((one) => ({ ...one, isWanted: isTaken(one) }));
  // A sequence that went with a table follows that table, unless --table names it.
  const others = relations.filter(({ isSequence }) => hasTableList || !isSequence);
  const isAsked = (others.length > 0 ? others : relations).some(({ isWanted }) => isWanted);
  return isAsked || (losses.hasSchema && !hasTableList) ? { ...losses, relations } : undefined;
}

/** The merge looks for a table's rows where they are now, and so cannot go back past a drop. */
export function assertNoRowsBeforeDrop(transactions: readonly Transaction[]): void {
  const changed = new Map<number, number>();
  for (const { xid, leaves, losses } of transactions) {
    const table = losses?.relations.find(({ oid }) => changed.has(oid));
    if (table) {
      const earlier = changed.get(table.oid)!;
      throw refuseTable(
        formatTableName(table.names.at(-1)!),
        `transaction ${earlier} changed its rows before transaction ${xid} dropped ${table.isDropped ? 'it' : 'a column'}`,
        `Revert ${xid} alone first, and then ${earlier}.`,
      );
    }
    for (const { oid } of leaves) if (!changed.has(oid)) changed.set(oid, xid);
  }
}
