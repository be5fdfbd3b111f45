import type { TableName } from '#postgres/catalogs/identifiers';
import { COLUMNS, PG_NAMESPACE, isTable, type ClassRow } from '#postgres/catalogs/system-rows';

import type { CatalogReplica } from '../../events/catalog-replica.js';
import { DatabaseTables } from '../../events/names.js';
import type { Commit } from '../../events/wal-follower.js';
import { partsOf } from '../find/describe.js';
import type { Losses, LostRelation } from './losses.js';

/** Tables of each kind, views and sequences. An index that goes alone is most often one that is being rebuilt. */
const KINDS = new Set(['r', 'p', 'f', 'v', 'm', 'S']);

/** Says what a transaction dropped, if anything. `replica` has the catalogs as they were before it. */
export async function findLosses(
  replica: CatalogReplica,
  { changes, drops }: Commit,
  database: number,
): Promise<Losses | undefined> {
  const dropped = new Map<number, ClassRow>();
  const made: number[] = [];
  for (const change of changes.filter((one) => one.database === database)) {
    if (change.before && change.after) continue;
    const { oid } = replica.classOf(change.before ?? change.after) ?? { oid: 0 };
    const old = await replica.relation(database, oid);
    if (!old) made.push(oid);
    else if (!change.after && KINDS.has(old.kind) && old.persistence !== 't') dropped.set(oid, old);
  }

  const tables = await DatabaseTables.of(replica, database);
  const narrowed = new Map<number, ClassRow>();
  await replica.assertFollows(database, PG_NAMESPACE);
  let hasSchema = false;
  for (const drop of drops) {
    if (drop.kind === 'schema') {
      hasSchema ||=
        (await replica.rows(database, PG_NAMESPACE, [COLUMNS.oid, drop.schema])).length > 0;
      continue;
    }
    const table = await replica.relation(database, drop.table);
    if (table && isTable(table) && !dropped.has(table.oid)) narrowed.set(table.oid, table);
  }
  if (dropped.size + narrowed.size === 0 && !hasSchema) return undefined;

  const relations: LostRelation[] = [];
  for (const relation of [...dropped.values(), ...narrowed.values()]) {
    const { oid, kind } = relation;
    const names: TableName[] = [];
    for (const one of await tables.lineOf(relation)) {
      names.push((await tables.nameOf(one)) ?? { name: String(one.oid) });
    }
    const parts = kind === 'r' || kind === 'S' ? await partsOf(replica, database, relation) : [];
    const files = parts.map(({ filenode }) => filenode);
    relations.push({
      oid,
      names,
      isDropped: dropped.has(oid),
      isSequence: kind === 'S',
      files,
      isWanted: true,
    });
  }
  const columns = drops.flatMap((drop) =>
    drop.kind === 'column' && narrowed.has(drop.table)
      ? { table: drop.table, number: drop.number }
      : [],
  );
  return { relations, columns, hasSchema, made, notes: [] };
}
