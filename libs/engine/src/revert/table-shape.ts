/** Describes a table, alike in the scratch server and in the running one. Names come quoted by that server. */
import type { Session } from '#postgres/client/session';

export interface Column {
  readonly number: number;
  /** As SQL needs it, as a person reads it, and in the database's encoding, with a character for each byte. */
  readonly sql: string;
  readonly name: string;
  readonly nameBytes: string;
  readonly typeId: number;
  readonly type: string;
  readonly category: string;
  readonly collate: string;
  readonly isNotNull: boolean;
  readonly isGenerated: boolean;
  readonly isAlwaysIdentity: boolean;
  /** Its default, or what it is generated from. */
  readonly expression: string | null;
  /** Rows that are older than the column take its value from the catalog. */
  readonly hasMissing: boolean;
  /** The transaction that last changed its definition. */
  readonly version: string;
}

/** A table or one of its partitions. */
export interface Relation {
  /** For a FROM clause. */
  readonly from: string;
  /** What is true of exactly those rows of the whole table that belong into it. */
  readonly scope: string;
}

/** A unique index, or an exclusion constraint. */
export interface UniqueIndex extends Relation {
  readonly name: string;
  readonly keys: ReadonlyArray<{ expression: string; operator: string; column: number }>;
  readonly predicate: string | null;
  /** All that its keys and its predicate read, as SQL needs them. */
  readonly columns: readonly string[];
  readonly isExclusion: boolean;
  readonly isDeferrable: boolean;
  readonly areNullsEqual: boolean;
  /** It is valid, and covers the whole table. */
  readonly isWhole: boolean;
}

export interface TableShape {
  readonly oid: number;
  readonly name: string;
  readonly nameBytes: string;
  readonly from: string;
  readonly isPartition: boolean;
  /** The table and its partitions, with their filenodes. */
  readonly family: ReadonlyMap<number, number>;
  readonly columns: readonly Column[];
  /** The primary key comes first. */
  readonly indexes: readonly UniqueIndex[];
}

/** SQL for the fields of a `Relation`. */
export function relationSql(oid: string): string {
  return `(SELECT json_build_object('from', CASE WHEN relkind = 'p' THEN '' ELSE 'ONLY ' END || r.oid::regclass::text,
    'scope', coalesce(pg_get_partition_constraintdef(r.oid), 'true')) FROM pg_class r WHERE r.oid = ${oid})`;
}

/** SQL that spells an operator, since none outside pg_catalog is found by its name. */
export function operatorSql(oid: string): string {
  return `(SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = ${oid})`;
}

export function collateSql(oid: string): string {
  return `coalesce((SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation WHERE oid = ${oid}), '')`;
}

function bytesSql(text: string): string {
  return `convert_to(${text}, getdatabaseencoding())`;
}

const TABLE = `
  SELECT oid::regclass::text AS name, ${bytesSql('oid::regclass::text')} AS "nameBytes",
    ${relationSql('c.oid')} ->> 'from' AS from, relispartition AS "isPartition"
  FROM pg_class c WHERE oid = $1 AND relkind IN ('r', 'p')`;

const FAMILY = `
  SELECT oid, relfilenode AS filenode FROM pg_class
  WHERE oid = ANY (ARRAY(SELECT relid::oid FROM pg_partition_tree($1::oid)) || $1::oid)`;

const COLUMNS = `
  SELECT attnum AS number, quote_ident(attname) AS sql, attname AS name, ${bytesSql('attname')} AS "nameBytes",
    atttypid AS "typeId", format_type(atttypid, atttypmod) AS type, typcategory AS category,
    ${collateSql('attcollation')} AS collate, attnotnull AS "isNotNull", attgenerated <> '' AS "isGenerated",
    attidentity = 'a' AS "isAlwaysIdentity", atthasmissing AS "hasMissing", a.xmin::text AS version,
    CASE WHEN attidentity <> '' THEN format('nextval(%L)', pg_get_serial_sequence(attrelid::regclass::text, attname))
      ELSE coalesce(pg_get_expr(adbin, adrelid), pg_get_expr(typdefaultbin, 0)) END AS expression
  FROM pg_attribute a JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
  WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum`;

/** Strategy 3 is a B-tree's equality. */
const EQUALITY = `coalesce((SELECT conexclop[n] FROM pg_constraint WHERE conindid = indexrelid AND conrelid = indrelid AND conexclop IS NOT NULL),
  (SELECT amopopr FROM pg_opclass o JOIN pg_amop ON amopfamily = opcfamily AND amoplefttype = opcintype AND amoprighttype = opcintype
   WHERE o.oid = indclass[n - 1] AND amopstrategy = 3))`;

/** A partition's share of an index is checked with that index. */
const INDEXES = `
  SELECT relname AS name, ${relationSql('indrelid')} AS relation, pg_get_expr(indpred, indrelid) AS predicate,
    indisexclusion AS "isExclusion", NOT indimmediate AS "isDeferrable",
    to_jsonb(i) ->> 'indnullsnotdistinct' IS NOT DISTINCT FROM 'true' AS "areNullsEqual",
    indisvalid AND indrelid = $1 AND indpred IS NULL AS "isWhole",
    (SELECT json_agg(json_build_object('column', indkey[n - 1], 'operator', ${operatorSql(EQUALITY)},
       'expression', '(' || pg_get_indexdef(indexrelid, n, false) || ')' || ${collateSql('indcollation[n - 1]')}) ORDER BY n)
     FROM generate_series(1, indnkeyatts) AS n) AS keys,
    ARRAY(SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = indrelid AND (attnum = ANY (indkey) OR attnum IN
      (SELECT refobjsubid FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = indrelid))) AS columns
  FROM pg_index i JOIN pg_class c ON c.oid = indexrelid
  WHERE indrelid = ANY ($2) AND (indisunique OR indisexclusion) AND indisready AND NOT relispartition
  ORDER BY indisprimary DESC, indisreplident DESC, indnkeyatts, indexrelid`;

type WithBytes<T> = Omit<T, 'nameBytes'> & { nameBytes: Buffer };

/** Undefined when there is no such table. */
export async function describeTable(
  session: Session,
  oid: number,
): Promise<TableShape | undefined> {
  type Own = Pick<TableShape, 'name' | 'nameBytes' | 'from' | 'isPartition'>;
  const [table] = await session.query<WithBytes<Own>>(TABLE, [oid]);
  if (!table) return undefined;

  const members = await session.query<{ oid: number; filenode: number }>(FAMILY, [oid]);
  const family = new Map(members.map((member) => [member.oid, member.filenode]));
  const columns = await session.query<WithBytes<Column>>(COLUMNS, [oid]);
  const indexes = await session.query<Omit<UniqueIndex, keyof Relation> & { relation: Relation }>(
    INDEXES,
    [oid, [...family.keys()]],
  );
  return {
    ...table,
    oid,
    nameBytes: table.nameBytes.toString('latin1'),
    family,
    columns: columns.map((one) => ({ ...one, nameBytes: one.nameBytes.toString('latin1') })),
    indexes: indexes.map(({ relation, ...index }) => ({ ...index, ...relation })),
  };
}

/** The table as it is without some columns, and without the indexes that read them. */
export function withoutColumns(shape: TableShape, numbers: readonly number[]): TableShape {
  const gone = shape.columns.filter(({ number }) => numbers.includes(number));
  return {
    ...shape,
    columns: shape.columns.filter((column) => !gone.includes(column)),
    indexes: shape.indexes.filter(({ columns }) => !gone.some(({ sql }) => columns.includes(sql))),
  };
}

/** The columns whose values are read and written. The server computes the others. */
export function storedColumns({ columns }: Pick<TableShape, 'columns'>): Column[] {
  return columns.filter(({ isGenerated }) => !isGenerated);
}

/** The index by which a row is found again: a unique one on plain columns that are never null. */
export function keyOf({ columns, indexes }: TableShape): UniqueIndex | undefined {
  const isFit = ({ column }: UniqueIndex['keys'][number]): boolean =>
    columns.some(
      ({ number, isNotNull, isGenerated }) => number === column && isNotNull && !isGenerated,
    );
  return indexes.find(
    ({ isWhole, isExclusion, keys }) => isWhole && !isExclusion && keys.every(isFit),
  );
}
