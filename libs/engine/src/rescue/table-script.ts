import { quoteText } from '#postgres/catalogs/identifiers';
import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';
import type { Session } from '#postgres/client/session';

import type { UsedCollation } from './used-collations.js';
import { collateClause, type UsedType } from './used-types.js';

/** The rows of one table, and the statements that read and take them. */
export interface RowCopy {
  readonly oid: number;
  readonly table: string;
  readonly read: string;
  readonly write: string;
}

/** What makes some tables anew. All names in it are quoted by the server that has described them. */
export interface TableScript {
  readonly before: readonly string[];
  readonly copies: readonly RowCopy[];
  readonly after: readonly string[];
  /** Checks, keys and indexes. */
  readonly extras: readonly Extra[];
  readonly last: readonly string[];
  /** The defaults, constraints and indexes that rest on functions, which are not rescued. */
  readonly leftOut: readonly string[];
}

export interface Extra {
  readonly what: string;
  readonly statement: string;
}

interface Subject {
  readonly tables: readonly number[];
  readonly sequences: readonly number[];
  readonly types: readonly UsedType[];
  readonly collations: readonly UsedCollation[];
  /** The types and collations to make. The others are there already. */
  readonly made: ReadonlySet<number>;
}

/** Whether an object rests on nothing but what is built in, and the objects in $2. With `orExtensions`, also on what extensions bring. */
function isPortable(
  catalog: string,
  oid: string,
  { column = 'objsubid', orExtensions = false } = {},
): string {
  const ofExtension = `EXISTS (SELECT FROM pg_depend e WHERE e.classid = p.refclassid AND e.objid = p.refobjid AND e.deptype = 'e')`;
  return `NOT EXISTS (SELECT FROM pg_depend p WHERE classid = '${catalog}'::regclass AND objid = ${oid} AND objsubid = ${column}
    AND refobjid >= ${FIRST_USER_OID} AND refobjid <> ALL ($2) AND deptype = 'n' ${orExtensions ? `AND NOT ${ofExtension}` : ''})`;
}

/** Whether the table with this OID is a partition of one in $1. */
function isNested(oid: string): string {
  return `EXISTS (SELECT FROM pg_inherits JOIN pg_class p ON p.oid = inhparent WHERE inhrelid = ${oid} AND p.relkind = 'p' AND inhparent = ANY ($1))`;
}

interface TableRow {
  oid: number;
  name: string;
  schema: string;
  key: string | null;
  bound: string | null;
  parents: number[];
}

const TABLES = `
  SELECT oid, oid::regclass::text AS name, relnamespace::regnamespace::text AS schema,
    pg_get_partkeydef(oid) AS key, CASE WHEN ${isNested('c.oid')} THEN pg_get_expr(relpartbound, oid) END AS bound,
    ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid AND inhparent = ANY ($1) ORDER BY inhseqno) AS parents
  FROM pg_class c WHERE oid = ANY ($1) ORDER BY oid`;

interface ColumnRow {
  table: number;
  name: string;
  type: string;
  bareType: string;
  generated: string;
  expression: string | null;
  portable: boolean;
}

const COLUMNS = `
  SELECT attrelid AS table, quote_ident(attname) AS name, attgenerated::text AS generated, format_type(atttypid, atttypmod) AS "bareType",
    format_type(atttypid, atttypmod) || ${collateClause('attcollation', 'atttypid')} ||
      CASE WHEN attnotnull AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = attrelid AND contype = 'n'
        AND conkey = ARRAY[attnum] AND NOT convalidated) THEN ' NOT NULL' ELSE '' END AS type,
    pg_get_expr(adbin, adrelid) AS expression,
    ${isPortable('pg_attrdef', 'd.oid')} AND ${isPortable('pg_class', 'attrelid', { column: 'attnum' })} AS portable
  FROM pg_attribute LEFT JOIN pg_attrdef d ON adrelid = attrelid AND adnum = attnum
  WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum`;

interface ExtraRow {
  table: number;
  what: string;
  statement: string;
  portable: boolean;
}

const LENIENT = { orExtensions: true };

/** A partition gets those of its partitioned table from that. */
const CONSTRAINTS_AND_INDEXES = `
  SELECT conrelid AS table, format('the constraint %I of %s', conname, conrelid::regclass) AS what,
    format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(c.oid)) AS statement,
    ${isPortable('pg_constraint', 'c.oid', LENIENT)} AND (contype <> 'x' OR ${isPortable('pg_class', 'conindid', LENIENT)}) AS portable
  FROM pg_constraint c WHERE conrelid = ANY ($1) AND contype IN ('c', 'p', 'u', 'x')
    AND (conislocal AND conparentid = 0 OR NOT ${isNested('conrelid')})
  UNION ALL
  SELECT indrelid, format('the index %I of %s', relname, indrelid::regclass),
    CASE WHEN relkind = 'I' THEN head || substr(pg_get_indexdef(i.oid), length(head || 'ONLY ') + 1) ELSE pg_get_indexdef(i.oid) END,
    ${isPortable('pg_class', 'i.oid', LENIENT)}
  FROM pg_index JOIN pg_class i ON i.oid = indexrelid,
    format('CREATE %sINDEX %I ON ', CASE WHEN indisunique THEN 'UNIQUE ' END, relname) AS head
  WHERE indrelid = ANY ($1) AND indisvalid AND NOT (relispartition AND ${isNested('indrelid')})
    AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = i.oid AND contype IN ('p', 'u', 'x'))`;

interface SequenceRow {
  name: string;
  schema: string;
  type: string;
  options: string;
  /** Null unless a rescued table owns it. */
  table: string | null;
  column: string | null;
  identity: string | null;
}

const SEQUENCES = `
  SELECT seqrelid::regclass::text AS name, relnamespace::regnamespace::text AS schema, format_type(seqtypid, NULL) AS type,
    format('START %s INCREMENT %s MINVALUE %s MAXVALUE %s CACHE %s%s', seqstart, seqincrement, seqmin, seqmax, seqcache,
      CASE WHEN seqcycle THEN ' CYCLE' END) AS options,
    attrelid::regclass::text AS table, quote_ident(attname) AS column,
    CASE WHEN deptype = 'i' THEN CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END END AS identity
  FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid
    LEFT JOIN pg_depend ON classid = 'pg_class'::regclass AND objid = seqrelid AND deptype IN ('a', 'i')
      AND refclassid = 'pg_class'::regclass AND refobjid = ANY ($2)
    LEFT JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
  WHERE seqrelid = ANY ($1) ORDER BY seqrelid`;

/** Describes tables with their types, sequences, defaults, checks, keys and indexes. */
export async function scriptTables(session: Session, subject: Subject): Promise<TableScript> {
  const oids = subject.tables;
  const known = [
    ...oids,
    ...subject.sequences,
    ...subject.collations.map(({ oid }) => oid),
    ...subject.types.flatMap(({ oid, companions }) => [oid, ...companions]),
  ].filter(Boolean);
  const tables = parentsFirst(await session.query<TableRow>(TABLES, [oids]));
  const columns = Map.groupBy(
    await session.query<ColumnRow>(COLUMNS, [oids, known]),
    ({ table }) => table,
  );
  const extrasOf = Map.groupBy(
    await session.query<ExtraRow>(CONSTRAINTS_AND_INDEXES, [oids, known]),
    ({ table }) => table,
  );
  const sequences = await session.query<SequenceRow>(SEQUENCES, [subject.sequences, oids]);
  const types = subject.types.filter(
    ({ oid, table }) => subject.made.has(oid) && !oids.includes(table),
  );

  const collations = subject.collations.filter(({ oid }) => subject.made.has(oid));

  const schemas = new Set(
    [...collations, ...types, ...sequences, ...tables.values()].map(({ schema }) => schema),
  );
  const before = [
    ...[...schemas].map((name) => unlessThere(`CREATE SCHEMA ${name}`)),
    ...collations.map(({ definition }) => unlessThere(definition)),
    ...types.flatMap(
      ({ extension, definition }) => extension ?? (definition ? unlessThere(definition) : []),
    ),
  ];
  const after: string[] = [];
  for (const sequence of sequences) {
    const { made, attached } = await sequenceStatements(session, sequence);
    before.push(...made);
    after.push(...attached);
  }

  const copies: RowCopy[] = [];
  const extras: Extra[] = [];
  const leftOut: string[] = [];
  const topOf = (table: TableRow): TableRow =>
    table.bound ? topOf(tables.get(table.parents[0]!)!) : table;
  for (const table of tables.values()) {
    const { oid, name, key, bound, parents } = table;
    const top = topOf(table);
    const own = columns.get(top.oid) ?? [];
    for (const column of bound ? [] : own) {
      if (column.generated === 's' && column.portable) {
        column.portable = await computesAlike(session, name, column);
      }
    }
    const shape = bound
      ? `PARTITION OF ${tables.get(parents[0]!)!.name} ${bound}`
      : `(${own.map(columnDefinition).join(', ')})`;
    before.push(`CREATE TABLE ${name} ${shape}${key ? ` PARTITION BY ${key}` : ''}`);

    // Through the top, since a hash partition of an enum holds other rows once the enum is made anew.
    const list = own
      .filter(({ generated, portable }) => !(generated && portable))
      .map((column) => column.name)
      .join(', ');
    const write = `COPY ${top.name}${list && ` (${list})`} FROM STDIN`;
    if (!key) {
      copies.push({
        oid,
        table: name,
        read: `COPY (SELECT ${list} FROM ONLY ${name}) TO STDOUT`,
        write,
      });
    }

    for (const column of bound ? [] : own) {
      if (column.expression && !column.portable) {
        leftOut.push(`the expression of ${name}.${column.name}`);
      }
    }
    for (const { what, statement, portable } of extrasOf.get(oid) ?? []) {
      if (portable) extras.push({ what, statement });
      else leftOut.push(what);
    }
  }

  // Last, so that what is added to a table does not pass on to heirs that have it already.
  const last: string[] = [];
  for (const { name, bound, parents } of tables.values()) {
    for (const parent of bound ? [] : parents) {
      last.push(`ALTER TABLE ${name} INHERIT ${tables.get(parent)!.name}`);
    }
  }
  return { before, copies, after, extras, last, leftOut };
}

/** A stored column is computed anew as it is loaded, and some expressions heed the session's settings. */
async function computesAlike(
  session: Session,
  table: string,
  { name, expression, bareType }: ColumnRow,
): Promise<boolean> {
  const differing = await session.query(
    `SELECT FROM ${table} WHERE ${name}::text COLLATE "C" IS DISTINCT FROM ((${expression})::${bareType})::text COLLATE "C" LIMIT 1`,
  );
  return differing.length === 0;
}

function parentsFirst(rows: readonly TableRow[]): Map<number, TableRow> {
  const byOid = new Map(rows.map((row) => [row.oid, row]));
  const sorted = new Map<number, TableRow>();
  const visit = (row: TableRow): void => {
    for (const parent of row.parents) visit(byOid.get(parent)!);
    sorted.set(row.oid, row);
  };
  for (const row of rows) visit(row);
  return sorted;
}

function columnDefinition({ name, type, generated, expression, portable }: ColumnRow): string {
  if (expression === null || !portable) return `${name} ${type}`;
  if (!generated) return `${name} ${type} DEFAULT ${expression}`;
  return `${name} ${type} GENERATED ALWAYS AS (${expression}) ${generated === 'v' ? 'VIRTUAL' : 'STORED'}`;
}

async function sequenceStatements(
  session: Session,
  { name, type, options, table, column, identity }: SequenceRow,
): Promise<{ made: string[]; attached: string[] }> {
  const state = await session.one<{ last_value: string; is_called: boolean }>(
    `SELECT last_value, is_called FROM ${name}`,
  );
  const setValue = `setval(${quoteText(name)}, ${state.last_value}, ${state.is_called})`;
  const create = `CREATE SEQUENCE ${name} AS ${type} ${options}`;

  if (table === null) {
    return { made: [unlessThere(`${create}; PERFORM ${setValue}`)], attached: [] };
  }
  const attach = identity
    ? `ALTER TABLE ${table} ALTER ${column} ADD GENERATED ${identity} AS IDENTITY (SEQUENCE NAME ${name} ${options})`
    : `ALTER SEQUENCE ${name} OWNED BY ${table}.${column}`;
  return {
    made: identity ? [] : [create],
    attached: [attach, `DO ${quoteText(`BEGIN PERFORM ${setValue}; END`)}`],
  };
}

/** For what the tables share with others, and so may have survived them. */
function unlessThere(statement: string): string {
  const block = `BEGIN ${statement}; EXCEPTION WHEN duplicate_object OR duplicate_schema OR duplicate_table THEN NULL; END`;
  return `DO ${quoteText(block)}`;
}
