import type { TableRevert } from '#catalog/revert';
import { sum } from '#common/units';

import type { Succession } from '../successors.js';
import { objectsIn, type Definition } from './definition.js';
import type { DroppedRelation } from './drop.js';
import type { TakeOrphans } from './orphans.js';
import type { DropPlan } from './plan-drops.js';
import type { Fill } from './plan-fills.js';

/** The part of a revert's summary that is about drops. */
export interface DropOutcome {
  readonly tables: readonly TableRevert[];
  readonly objects: readonly string[];
  readonly notes: readonly string[];
  /** The keys of the definitions that come back. */
  readonly made: ReadonlySet<string>;
  /** Set once they have come back. */
  readonly successors?: Succession[];
}

/** Starts from what a plan expects, and follows what becomes of it. */
export class DropTally {
  private readonly notes: string[] = [];
  private readonly leftOut = new Set<Definition>();
  private readonly orphans = new Map<number, number>();
  private readonly matched = new Map<Fill, number>();

  constructor(
    private readonly plan: DropPlan,
    private readonly takeOrphans: TakeOrphans,
  ) {}

  note(text: string): void {
    this.notes.push(text);
  }

  leaveOut(definition: Definition, cause: string): void {
    this.leftOut.add(definition);
    this.note(`the ${definition.label} ${cause}, and does not come back`);
  }

  filled(fill: Fill, rows: number): void {
    this.matched.set(fill, rows);
  }

  skipRows(table: DroppedRelation, rows: Parameters<TakeOrphans>[1]): Promise<void> {
    this.orphans.set(table.oid, (this.orphans.get(table.oid) ?? 0) + rows.length);
    return this.takeOrphans(table, rows);
  }

  /** Until a column is filled, all of its old values count as if their rows were still there. */
  get outcome(): DropOutcome {
    const { relations, fills, definitions } = this.plan;
    const counts = [
      ...relations
        .filter(({ kind }) => kind === 'r' || kind === 'p')
        .map(({ oid, root, rows }) => {
          const conflicts = this.orphans.get(oid) ?? 0;
          return { root, inserted: (rows?.count ?? 0) - conflicts, updated: 0, conflicts };
        }),
      ...fills.map((fill) => ({
        root: fill.root,
        inserted: 0,
        updated: this.matched.get(fill) ?? fill.values?.rows.count ?? 0,
        conflicts: 0,
      })),
    ];
    const tables = Array.from(
      Map.groupBy(counts, ({ root }) => root),
      ([table, parts]) => {
        const conflicts = sum(parts, (part) => part.conflicts);
        return {
          table,
          inserted: sum(parts, (part) => part.inserted),
          updated: sum(parts, (part) => part.updated),
          deleted: 0,
          unchanged: 0,
          conflicts,
          overwritten: 0,
          causes: conflicts > 0 ? { 'parent-gone': conflicts } : {},
        };
      },
    );
    const made = definitions.filter((one) => !this.leftOut.has(one));
    return {
      tables,
      objects: objectsIn(made),
      made: new Set(made.map(({ key }) => key)),
      notes: [...this.plan.notes, ...this.notes],
    };
  }
}
