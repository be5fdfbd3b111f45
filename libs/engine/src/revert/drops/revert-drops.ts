import type { Session } from '#postgres/client/session';

import { bringBack } from './bring-back.js';
import { DropTally, type DropOutcome } from './drop-tally.js';
import type { Drop } from './drop.js';
import { observeLive } from './live-facts.js';
import { successorsOf } from './note-successors.js';
import { findOrphans, type TakeOrphans } from './orphans.js';
import { planDrops, type DropRequest } from './plan-drops.js';

export interface DropRevert extends DropRequest {
  /** In the order of their commits. */
  readonly drops: readonly Drop[];
  /** The OIDs of the tables and partitions whose rows the same revert merges. */
  readonly merged: ReadonlySet<number>;
  readonly takeOrphans: TakeOrphans;
}

/** Writes nothing, and takes no lock but a reader's. */
export async function previewDrops(session: Session, request: DropRevert): Promise<DropOutcome> {
  const plan = planDrops(request.drops, await observeLive(session, request.drops), request);
  const tally = new DropTally(plan, request.takeOrphans);

  // A parent that the revert itself changes can be asked only once it has.
  const changing = new Set([...plan.relations, ...plan.narrowed].map(({ root }) => root));
  const references = Map.groupBy(
    plan.references.filter(
      ({ parent, parentRoot }) => !request.merged.has(parent) && !changing.has(parentRoot),
    ),
    ({ table }) => table,
  );
  for (const table of plan.relations) {
    await findOrphans(session, table, references.get(table.oid) ?? [], (_, rows) =>
      tally.skipRows(table, rows),
    );
  }
  return tally.outcome;
}

/** Runs in the revert's transaction, after the rows of other tables are written. */
export async function writeDrops(session: Session, request: DropRevert): Promise<DropOutcome> {
  const plan = planDrops(request.drops, await observeLive(session, request.drops), request);
  const tally = new DropTally(plan, request.takeOrphans);
  await bringBack(session, plan, tally);
  return { ...tally.outcome, successors: await successorsOf(session, plan) };
}
