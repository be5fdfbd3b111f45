import type { Session } from '#postgres/client/session';

import type { Drop } from './drop.js';
import { ObjectList } from './object-list.js';
import { keysOf } from './read-relations.js';

/** A table of the running database that lost columns, or that is a partition or an heir of one by now. */
export interface LiveTable {
  readonly oid: number;
  readonly name: string;
  readonly kind: string;
  readonly filenode: number;
  /** The tables that lost columns, and that it is or is a part of. */
  readonly lineage: readonly number[];
  readonly columns: readonly string[];
  readonly keys: ReadonlyArray<readonly string[]>;
}

export interface Publication {
  readonly name: string;
  readonly isForAll: boolean;
  /** As SQL needs them. */
  readonly schemas: readonly string[];
}

/** What the running database has that bears on a drop's revert. Reading it locks no table. */
export interface LiveFacts {
  readonly objects: ObjectList;
  readonly tables: readonly LiveTable[];
  readonly roles: ReadonlySet<string>;
  readonly publications: readonly Publication[];
}

const TABLES = `
  WITH RECURSIVE family (top, oid) AS (
      SELECT oid, oid FROM unnest($1::oid[]) AS oid
      UNION SELECT top, inhrelid FROM family JOIN pg_inherits ON inhparent = oid)
  SELECT oid, oid::regclass::text AS name, relkind::text AS kind, relfilenode AS filenode, lineage,
    ARRAY(SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = oid AND attnum > 0 AND NOT attisdropped) AS columns,
    ${keysOf('oid')} AS keys
  FROM (SELECT oid, array_agg(top) AS lineage FROM family GROUP BY oid) AS members JOIN pg_class USING (oid)`;

const SCHEMAS = `ARRAY(SELECT pnnspid::regnamespace::text FROM pg_publication_namespace WHERE pnpubid = p.oid)`;

export async function observeLive(session: Session, drops: readonly Drop[]): Promise<LiveFacts> {
  const catalogs = new Set(drops.flatMap(({ objects }) => [...objects.catalogs]));
  const narrowed = drops.flatMap((drop) => drop.narrowed.map(({ oid }) => oid));
  const roles = await session.query<{ name: string }>('SELECT rolname::text AS name FROM pg_roles');
  // PostgreSQL 15 has added the publication of a schema.
  const { hasSchemas } = await session.one<{ hasSchemas: boolean }>(
    `SELECT to_regclass('pg_catalog.pg_publication_namespace') IS NOT NULL AS "hasSchemas"`,
  );
  return {
    objects: await ObjectList.read(session, catalogs),
    tables: await session.query<LiveTable>(TABLES, [narrowed]),
    roles: new Set(roles.map(({ name }) => name)),
    publications: await session.query<Publication>(
      `SELECT pubname::text AS name, puballtables AS "isForAll", ${hasSchemas ? SCHEMAS : `'{}'::text[]`} AS schemas FROM pg_publication p`,
    ),
  };
}
