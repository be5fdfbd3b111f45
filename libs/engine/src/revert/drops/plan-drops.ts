/** Decides what of some drops comes back into the running database, and what is refused or only named. */
import type { ConflictChoice } from '#catalog/revert';

import { askedFor } from './asked-for.js';
import {
  STAGES,
  columnKey,
  isQueryOfView,
  listed,
  objectsIn,
  relationKey,
  withDependents,
  type Definition,
} from './definition.js';
import type { Drop, DroppedRelation, NarrowedTable, Reference } from './drop.js';
import { notesOn, publicationsOf } from './drop-notes.js';
import { fillsOf, type Fill } from './plan-fills.js';
import type { LiveFacts } from './live-facts.js';
import {
  obstacleTo,
  obstacleToValues,
  obstaclesToColumns,
  refusalFor,
  type Obstacle,
} from './obstacles.js';

export interface DropRequest {
  /** Whether --table says what is asked for. */
  readonly hasTableList: boolean;
  readonly onConflict: ConflictChoice;
}

export interface DropPlan {
  /** In the order in which they are made. */
  readonly definitions: readonly Definition[];
  readonly relations: readonly DroppedRelation[];
  /** Each with only the columns that come back. */
  readonly narrowed: readonly NarrowedTable[];
  readonly fills: readonly Fill[];
  readonly references: readonly Reference[];
  /** The OIDs of the dropped tables that a publication has. */
  readonly published: ReadonlySet<number>;
  /** The running database's tables that get a foreign key, a partition or the like, besides those that get columns. */
  readonly locked: readonly string[];
  readonly maySkip: boolean;
  readonly notes: readonly string[];
}

/** To leave one of these out would lose rows, or show them to people who could not see them. */
const NEVER_SKIPPED = new Set(['TABLE', 'COLUMN', 'POLICY']);

/** These only read the tables that they need. */
const READERS = new Set(['VIEW', 'MATERIALIZED VIEW', 'FUNCTION', 'PROCEDURE']);

/** `drops` are in the order of their commits. Throws what cannot be proven. */
export function planDrops(drops: readonly Drop[], live: LiveFacts, request: DropRequest): DropPlan {
  const maySkip = request.onConflict !== 'refuse';
  const latestFirst = drops.toReversed();
  const notes: string[] = [];

  const asked = askedFor(latestFirst, live, request.hasTableList, notes);
  const placeable = withoutLeavers(
    withoutLiveSchemas(asked, live, notes),
    latestFirst,
    live,
    notes,
  );
  const definitions = withoutObstacles(placeable, latestFirst, live, maySkip, notes);

  const keys = new Set(definitions.map(({ key }) => key));
  const relations = latestFirst
    .flatMap((drop) => drop.relations)
    .filter(({ oid }) => keys.has(relationKey(oid)));
  const narrowed = latestFirst
    .flatMap((drop) => drop.narrowed)
    .map((table) => ({
      ...table,
      lost: table.lost.filter(({ number }) => keys.has(columnKey(table.oid, number))),
    }))
    .filter(({ lost }) => lost.length > 0);
  assertContents(relations, narrowed, live, maySkip, notes);

  const tables = new Set(relations.map(({ oid }) => oid));
  const plan = {
    definitions: STAGES.flatMap((stage) => definitions.filter((one) => one.stage === stage)),
    relations,
    narrowed,
    fills: narrowed.flatMap((table) => fillsOf(table, narrowed, live)),
    references: latestFirst
      .flatMap((drop) => drop.references)
      .filter(
        ({ key, table }) => tables.has(table) && (keys.has(key) || live.objects.names.has(key)),
      ),
    published: new Set(
      relations.filter((one) => publicationsOf(one, live).length > 0).map(({ oid }) => oid),
    ),
    locked: lockedBy(definitions, narrowed, drops),
    maySkip,
  };
  return { ...plan, notes: [...notes, ...notesOn(plan, drops, live)] };
}

/** People often make a dropped schema again at once, above all public. */
function withoutLiveSchemas(
  definitions: readonly Definition[],
  live: LiveFacts,
  notes: string[],
): Definition[] {
  const schemas = definitions.filter(
    ({ kind, name }) => kind === 'SCHEMA' && live.objects.keyNamed(name!),
  );
  for (const { label } of schemas) {
    notes.push(
      `the ${label} has been made again since. It is used as it is, without its old owner, grants and comment`,
    );
  }
  const out = withDependents(
    schemas.map(({ key }) => key),
    definitions.filter(({ stage, name }) => stage === 'describe' && !name),
  );
  return definitions.filter(({ key }) => !out.has(key));
}

/** A partition that has been dropped or detached since does not get its parent's column. */
function withoutLeavers(
  definitions: readonly Definition[],
  drops: readonly Drop[],
  live: LiveFacts,
  notes: string[],
): Definition[] {
  const keys = new Set(definitions.map(({ key }) => key));
  const lineages = new Map(live.tables.map(({ oid, lineage }) => [oid, lineage]));
  const columns: string[] = [];
  for (const { oid, name, lost } of drops.flatMap(({ narrowed }) => narrowed)) {
    if (keys.has(relationKey(oid)) || (lineages.get(oid)?.length ?? 0) > 1) continue;
    const own = lost
      .filter(({ isInherited }) => isInherited)
      .map(({ number }) => columnKey(oid, number))
      .filter((key) => keys.has(key));
    if (own.length > 0) {
      notes.push(`${name} is no longer a part of its table, so its values do not come back`);
    }
    columns.push(...own);
  }
  const out = withDependents(columns, definitions);
  return definitions.filter(({ key }) => !out.has(key));
}

function withoutObstacles(
  definitions: readonly Definition[],
  drops: readonly Drop[],
  live: LiveFacts,
  maySkip: boolean,
  notes: string[],
): Definition[] {
  const coming = new Set(definitions.map(({ key }) => key));
  const obstacles = drops.flatMap((drop) => [
    ...drop.narrowed.flatMap((table) => obstaclesToColumns(table, coming, live)),
    ...drop.lost.flatMap(
      (one) => (coming.has(one.key) && obstacleTo(one, drop, coming, live)) || [],
    ),
  ]);
  const lostBy = (some: readonly Obstacle[]): Definition[] => {
    const out = withDependents(
      some.map(({ key }) => key),
      definitions,
    );
    return definitions.filter(({ key }) => out.has(key));
  };
  const isGrave = ({ kind }: Definition): boolean => NEVER_SKIPPED.has(kind);

  const skipped = new Set(lostBy(obstacles));
  if (skipped.values().some(isGrave)) {
    const first = obstacles.find((one) => lostBy([one]).some(isGrave))!;
    throw refusalFor([first, ...obstacles]);
  }
  if (obstacles.length > 0 && !maySkip) {
    throw refusalFor(obstacles, 'brings the rest back without it');
  }

  for (const { label, cause } of obstacles) {
    notes.push(`the ${label} ${cause}, and does not come back`);
  }
  const followers = objectsIn(
    [...skipped].filter(({ key }) => !obstacles.some((one) => one.key === key)),
  );
  if (followers.length > 0) {
    notes.push(`these need what is skipped, and do not come back: ${listed(followers)}`);
  }
  return definitions.filter((one) => !skipped.has(one));
}

/** What comes back without its contents takes the user's word. */
function assertContents(
  relations: readonly DroppedRelation[],
  narrowed: readonly NarrowedTable[],
  live: LiveFacts,
  maySkip: boolean,
  notes: string[],
): void {
  const unlogged = relations
    .filter(({ kind, isUnlogged }) => isUnlogged && (kind === 'r' || kind === 'S'))
    .sort((a, b) => Number(a.kind === 'S') - Number(b.kind === 'S'))
    .map(({ oid, kind, name }) => ({
      key: relationKey(oid),
      label: `${kind === 'S' ? 'sequence' : 'table'} ${name}`,
      cause: `is unlogged, so no backup holds its ${kind === 'S' ? 'value' : 'rows'}`,
      cure: '--except-table leaves a table out.',
      fate: kind === 'S' ? 'starts over' : 'comes back empty',
    }));
  const valueless = narrowed.flatMap((table) => obstacleToValues(table, live) ?? []);
  if (!maySkip && unlogged.length > 0) {
    throw refusalFor(unlogged, 'brings it back empty, as a crash would leave it');
  }
  if (!maySkip && valueless.length > 0) {
    throw refusalFor(valueless, 'brings the columns back with their default in every row');
  }

  for (const { label, cause, fate } of unlogged) {
    notes.push(`the ${label} ${cause}. It ${fate}`);
  }
  for (const { label, cause } of valueless) {
    notes.push(`the ${label} ${cause}. Every row gets the default`);
  }
}

function lockedBy(
  definitions: readonly Definition[],
  narrowed: readonly NarrowedTable[],
  drops: readonly Drop[],
): string[] {
  const known = new Set([
    ...definitions.map(({ key }) => key),
    ...narrowed.map(({ oid }) => relationKey(oid)),
  ]);
  const needed = definitions
    .filter(({ kind, label }) => !READERS.has(kind) && !isQueryOfView(label))
    .flatMap(({ needs }) => needs);
  const names = needed
    .filter((key) => !known.has(key))
    .flatMap((key) => drops.flatMap(({ objects }) => objects.names.get(key) ?? []));
  return [...new Set(names.filter(({ type }) => type === 'table').map(({ identity }) => identity))];
}
