import { quoteText } from '#postgres/catalogs/identifiers';

import type { Encoded, EncodedSession } from './encoded-session.js';

export interface Sequence {
  readonly oid: number;
  readonly name: Encoded;
  readonly filenode: number;
  readonly type: string;
  readonly options: string;
  readonly isDescending: boolean;
  /** Null unless a rescued table owns it. */
  readonly table: Encoded | null;
  readonly column: Encoded | null;
  readonly identity: string | null;
  readonly lastValue: string;
  readonly isCalled: boolean;
}

const SEQUENCES = `
  SELECT seqrelid::int8 AS oid, seqrelid::regclass::text AS name, relfilenode::int8 AS filenode, format_type(seqtypid, NULL) AS type,
    format('START %s INCREMENT %s MINVALUE %s MAXVALUE %s CACHE %s%s', seqstart, seqincrement, seqmin, seqmax, seqcache,
      CASE WHEN seqcycle THEN ' CYCLE' END) AS options, seqincrement < 0 AS "isDescending",
    attrelid::regclass::text AS table, quote_ident(attname) AS column,
    CASE WHEN deptype = 'i' THEN CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END END AS identity
  FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid
    LEFT JOIN pg_depend ON classid = 'pg_class'::regclass AND objid = seqrelid AND deptype IN ('a', 'i')
      AND refclassid = 'pg_class'::regclass AND refobjid = ANY ($2)
    LEFT JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
  WHERE seqrelid = ANY ($1) ORDER BY seqrelid`;

export async function describeSequences(
  source: EncodedSession,
  sequences: readonly number[],
  tables: readonly number[],
): Promise<Sequence[]> {
  const described: Sequence[] = [];
  for (const sequence of await source.query<Sequence>(SEQUENCES, [sequences, tables])) {
    const state = await source.one<Pick<Sequence, 'lastValue' | 'isCalled'>>(
      `SELECT last_value::text AS "lastValue", is_called AS "isCalled" FROM ${sequence.name}`,
    );
    described.push({ ...sequence, ...state });
  }
  return described;
}

/** A sequence of the running database that may be the same as one at the target. */
export interface LiveSequence {
  /** It is the very same one, and has not been restarted. */
  readonly isSame: boolean;
  /** Null if it has given no value yet, or may not be read. */
  readonly lastValue: string | null;
}

/** Whether the running database's sequence can serve the rescued tables: it gives no value that their rows have. */
export function canShare(
  old: Pick<Sequence, 'identity' | 'lastValue' | 'isCalled' | 'isDescending'>,
  live: LiveSequence,
): boolean {
  // An identity column can only have a sequence of its own.
  if (old.identity !== null) return false;
  if (live.isSame) return true;
  if (live.lastValue === null) return !old.isCalled;
  const lead = BigInt(live.lastValue) - BigInt(old.lastValue);
  return old.isDescending ? lead <= 0n : lead >= 0n;
}

const DATABASE_ID = `SELECT system_identifier || '/' || oid AS id FROM pg_control_system(), pg_database WHERE datname = current_database()`;

/**
 * Those of `sequences` that have survived, as they are now. One that has been renamed since gets its
 * new name in the scratch database too, so that the defaults are described with that.
 */
export async function sharedSequences(
  source: EncodedSession,
  live: EncodedSession,
  sequences: readonly Sequence[],
): Promise<Sequence[]> {
  if (sequences.length === 0) return [];
  const idOf = async (database: EncodedSession): Promise<string> =>
    (await database.one<{ id: string }>(DATABASE_ID)).id;
  const isOriginal = (await idOf(source)) === (await idOf(live));

  const shared: Sequence[] = [];
  for (const old of sequences) {
    const [found] = await live.query<LiveSequence & Record<'name' | 'bare' | 'schema', Encoded>>(
      `SELECT oid::regclass::text AS name, relname AS bare, relnamespace::regnamespace::text AS schema,
         $1 AND oid = $2 AND relfilenode = $3 AS "isSame",
         CASE WHEN has_sequence_privilege(oid, 'SELECT, USAGE') THEN pg_sequence_last_value(oid)::text END AS "lastValue"
       FROM pg_class WHERE relkind = 'S' AND ($1 AND oid = $2 OR oid = to_regclass(${live.text(old.name)}))
       ORDER BY oid = $2 DESC`,
      [isOriginal, old.oid, old.filenode],
    );
    if (!found || !canShare(old, found)) continue;
    if (found.name !== old.name) {
      const renamed = await source.session.query(
        `UPDATE pg_class SET relname = ${source.text(found.bare)}, relnamespace = schema
         FROM to_regnamespace(${source.text(found.schema)}) AS schema
         WHERE oid = $1 AND schema IS NOT NULL AND to_regclass(${source.text(found.name)}) IS NULL RETURNING oid`,
        [old.oid],
      );
      if (renamed.length === 0) continue;
    }
    const state = found.lastValue === null ? {} : { lastValue: found.lastValue, isCalled: true };
    shared.push({ ...old, ...state, name: found.name });
  }
  return shared;
}

export function setValue({ name, lastValue, isCalled }: Sequence): Encoded {
  return `DO ${quoteText(`BEGIN PERFORM setval(${quoteText(name)}, ${lastValue}, ${isCalled}); END`)}`;
}

/** The statements that make a sequence, once the table that owns it is there. */
export function createSequence(sequence: Sequence): Encoded {
  const { name, type, options, table, column, identity } = sequence;
  const statements = identity
    ? [
        `ALTER TABLE ${table} ALTER ${column} ADD GENERATED ${identity} AS IDENTITY (SEQUENCE NAME ${name} ${options})`,
      ]
    : [
        `CREATE SEQUENCE ${name} AS ${type} ${options}`,
        ...(table === null ? [] : [`ALTER SEQUENCE ${name} OWNED BY ${table}.${column}`]),
      ];
  return [...statements, setValue(sequence)].join('; ');
}
