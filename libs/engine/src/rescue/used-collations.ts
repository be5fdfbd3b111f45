import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';

import type { EncodedSession } from './encoded-session.js';

/** A collation that initdb has not made. */
export interface UsedCollation {
  readonly oid: number;
  readonly name: string;
  readonly definition: string;
}

/** pg_collation's columns have changed with nearly each version, so they are read by name from JSON. */
const DESCRIBE = `
  SELECT c.oid::int8, name,
    format('CREATE COLLATION %s (PROVIDER = %s, %s, DETERMINISTIC = %s%s)', name,
      CASE collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
      coalesce('LOCALE = ' || quote_literal(coalesce(j ->> 'colllocale', j ->> 'colliculocale')),
        format('LC_COLLATE = %L, LC_CTYPE = %L', collcollate, collctype)),
      collisdeterministic::text, ', RULES = ' || quote_literal(j ->> 'collicurules')) AS definition
  FROM pg_collation c, to_jsonb(c) AS j, format('%s.%I', collnamespace::regnamespace, collname) AS name
  WHERE c.oid >= ${FIRST_USER_OID}`;

/** Those of some tables' columns and indexes, and of some types. */
export function usedCollations(
  session: EncodedSession,
  tables: readonly number[],
  types: readonly number[],
): Promise<UsedCollation[]> {
  return session.query(
    `${DESCRIBE} AND c.oid IN (
       SELECT typcollation FROM pg_type WHERE oid = ANY ($2) UNION
       SELECT attcollation FROM pg_attribute WHERE attrelid = ANY ($1)
         OR attrelid IN (SELECT indexrelid FROM pg_index WHERE indrelid = ANY ($1) UNION SELECT typrelid FROM pg_type WHERE oid = ANY ($2)))`,
    [tables, types],
  );
}

export async function collationsMissingIn(
  other: EncodedSession,
  collations: readonly UsedCollation[],
): Promise<UsedCollation[]> {
  const there = new Set(
    (await other.query<UsedCollation>(DESCRIBE)).map(({ definition }) => definition),
  );
  return collations.filter(({ definition }) => !there.has(definition));
}
