import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { readingsOf } from '#postgres/catalogs/identifiers';
import {
  COLUMNS,
  FIRST_USER_OID,
  PG_CLASS,
  PG_DATABASE,
  PG_DEPEND,
  PG_NAMESPACE,
  dependency,
  encodingOf,
  isTable,
  nameOf,
  type ClassRow,
} from '#postgres/catalogs/system-rows';
import { decodeText } from '#postgres/wal/encodings';

import type { AtTarget } from '../partial/restore-part.js';

const PG_EXTENSION = 3079;

/** What a typed name of a schema can mean, best first. It is quoted as a table's is. */
export function schemaReadingsOf(typed: string): string[] {
  const readings = /^(?:[^".]+|"(?:[^"]|"")+")$/.test(typed) ? readingsOf(typed) : [];
  return [...readings.map(({ name }) => name), typed];
}

/** Finds whole schemas at the target, with those of their tables and sequences whose contents a backup holds. */
export async function chooseSchemas(
  { replica, when }: AtTarget,
  databaseOid: number,
  database: string,
  typed: readonly string[],
): Promise<{ oids: number[]; relations: ClassRow[] }> {
  if (typed.length === 0) return { oids: [], relations: [] };

  const [row] = await replica.rows(0, PG_DATABASE, [COLUMNS.oid, databaseOid]);
  const known = new Map<string, number>();
  for (const schema of await replica.rows(databaseOid, PG_NAMESPACE)) {
    const name = decodeText(nameOf(schema), row && encodingOf(row));
    if (name === undefined || /^(?:pg_|information_schema$)/.test(name)) continue;
    known.set(name, schema.readUInt32LE(COLUMNS.oid));
  }

  const oids = typed.map((schema) => {
    const name = schemaReadingsOf(schema).find((reading) => known.has(reading));
    if (name !== undefined) return known.get(name)!;
    throw new PgmusterError(
      'NOT_AT_TARGET',
      `the database "${database}" has no schema ${schema} at ${when}`,
      {
        facts: { database, schema },
        hint: `${didYouMean(schema, known.keys())}Give the name that it had then. If it was dropped, "pgmuster events" has the transaction for --before.`,
      },
    );
  });

  const relations: ClassRow[] = [];
  for (const relation of await replica.relations(databaseOid)) {
    const { oid, kind, namespace, persistence } = relation;
    if (oid < FIRST_USER_OID || !oids.includes(namespace) || persistence !== 'p') continue;
    if (!isTable(relation) && kind !== 'S') continue;
    const owners = (await replica.rows(databaseOid, PG_DEPEND, [COLUMNS.dependent, oid]))
      .map(dependency)
      .filter(({ catalog }) => catalog === PG_CLASS)
      .map(({ referencedCatalog }) => referencedCatalog);
    // An extension makes its own tables, and a table brings the sequences that it owns.
    if (owners.includes(PG_EXTENSION) || (kind === 'S' && owners.includes(PG_CLASS))) continue;
    relations.push(relation);
  }
  return { oids, relations: relations.sort((a, b) => a.oid - b.oid) };
}
