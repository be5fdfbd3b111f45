/**
 * Random tables. Every row has a `tag` that nothing changes and no index covers. The test knows rows by
 * it, and `revert` cannot. Rows with a negative tag come as equal twins, which only accidents touch.
 */
import pg from 'pg';

import type { Dice } from './dice.js';

const { escapeIdentifier: quote } = pg;

const NAMES = ['orders', 'Mixed Case', 'user', 'a.b', `it's "x"; --`, 'bücher', '%s$$'];
const COLUMN_NAMES = ['note', 'Select', 'a b', 'größe', 'xmin_', `"'`];

/** A type, and a value of it for a number. */
const PAYLOADS: Array<[string, (n: string) => string]> = [
  ['text', (n) => `md5((${n})::text) || E'\\t\\\\.\\n"ü'`],
  ['text', (n) => `CASE (${n}) % 3 WHEN 0 THEN NULL WHEN 1 THEN '' ELSE (${n})::text END`],
  [
    'text',
    (n) => `(SELECT string_agg(md5((${n}) || '.' || k), '') FROM generate_series(1, 200) k)`,
  ],
  ['json', (n) => `('{"b": ' || (${n}) || ',   "a": 1, "a": 2}')::json`],
  ['jsonb', (n) => `jsonb_build_object('n', ${n}, 'none', NULL)`],
  ['point', (n) => `point(${n}, (${n}) / 7.0)`],
  ['float8', (n) => `(${n}) / 7.0::float8 * 1e-300`],
  // These are equal by =, and differ all the same.
  ['numeric', (n) => `round(1, (${n}) % 900)`],
  ['bytea', (n) => `'\\x00ff'::bytea || int4send(${n})`],
  ['timestamptz', (n) => `'2026-03-04'::timestamptz + (${n}) * interval '1.001 ms'`],
  ['pair[]', (n) => `ARRAY[ROW(${n}, 'sad')::pair, NULL]`],
];

const KEYS = ['plain', 'identity', 'text', 'composite', 'none'] as const;
export const ROWS = 60;

export interface Table {
  /** As SQL needs it. */
  name: string;
  keyStyle: (typeof KEYS)[number];
  key: string[];
  /** The columns that refer to the key of `parent`. */
  link: string[];
  parent?: Table;
  /** The column `u` is unique. */
  unique?: 'immediate' | 'deferrable';
  payloads: Array<{ name: string; type: string; value: (n: string) => string }>;
  /** Every column, unquoted. */
  columns: string[];
  /** Its first rows have the tags from this one plus 1 on. */
  base: number;
}

export function keyValues({ keyStyle }: Table, n: string) {
  const values = {
    plain: [n],
    identity: [n],
    text: [`'key ' || ${n}`],
    composite: [`${n} / 4`, `${n} % 4`],
    none: [],
  };
  return values[keyStyle];
}

/** The key of the parent's row with a tag, as one value for each column of the link. */
export function linkValues({ parent }: Table, tag: string) {
  return (parent?.key ?? []).map(
    (column) => `(SELECT ${column} FROM ${parent!.name} p WHERE p.tag = ${tag})`,
  );
}

/** Inserts a row for each `g` of `from`. `given` has the values that are not to be made from `g`. */
export function insertInto(
  table: Table,
  from: string,
  parentTag: string,
  given: Record<string, string> = {},
) {
  const values = {
    tag: 'g',
    free: '0',
    n: 'g',
    lo: '0',
    hi: '100',
    ...(table.unique && { u: 'g' }),
    ...Object.fromEntries(table.key.map((column, i) => [column, keyValues(table, 'g')[i]])),
    ...Object.fromEntries(table.link.map((column, i) => [column, linkValues(table, parentTag)[i]])),
    ...Object.fromEntries(table.payloads.map(({ name, value }) => [name, value('abs(g)')])),
    ...given,
  };
  return `INSERT INTO ${table.name} (${Object.keys(values)
    .map((column) => quote(column))
    .join(', ')}) OVERRIDING SYSTEM VALUE
    SELECT ${Object.values(values).join(', ')} FROM ${from}`;
}

/** The trigger counts its calls for strangers in a sequence, which no rollback takes back. */
const COMMON = `CREATE SCHEMA "Other One"; CREATE TYPE mood AS ENUM ('sad', 'fine'); CREATE TYPE pair AS (n int, mood mood);
  CREATE SEQUENCE fired; CREATE TABLE audit (what text);
  CREATE FUNCTION watch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    CASE current_setting('application_name')
      WHEN 'accident' THEN INSERT INTO public.audit VALUES (TG_OP);
      WHEN 'writer' THEN NULL;
      ELSE PERFORM nextval('public.fired');
    END CASE;
    RETURN NULL;
  END $$`;

export function randomSchema(dice: Dice) {
  const tables: Table[] = [];
  const statements = [COMMON];
  for (let i = 1; i <= 4; i++) {
    const keyStyle = dice.pick(i === 1 ? KEYS.slice(0, -1) : KEYS);
    const key = keyStyle === 'none' ? [] : keyStyle === 'composite' ? ['id', 'id2'] : ['id'];
    const parent = dice.oneIn(4)
      ? undefined
      : dice.pick(tables.filter((one) => one.key.length > 0));
    const link = (parent?.key ?? []).map((column) => `parent_${column}`);
    const isPartitioned = dice.oneIn(3);
    // A unique column of a partitioned table would have to be its partition key.
    const unique =
      isPartitioned || key.length === 0
        ? undefined
        : dice.pick(['immediate', 'deferrable'] as const);
    const payloads = Array.from({ length: 1 + dice.below(3) }, (_, at) => {
      const [type, value] = dice.pick(PAYLOADS);
      return { name: `${dice.pick(COLUMN_NAMES)}${at}`, type, value };
    });
    const isGenerated = dice.oneIn(2);
    const name = `${dice.pick(['public', '"Other One"'])}.${quote(`${dice.pick(NAMES)}${i}`)}`;
    const columns = [
      'tag',
      'free',
      'n',
      'lo',
      'hi',
      ...key,
      ...link,
      ...payloads.map((one) => one.name),
      ...(unique ? ['u'] : []),
      ...(isGenerated ? ['twice'] : []),
    ];
    const table = { name, keyStyle, key, link, parent, unique, payloads, columns, base: 1000 * i };
    tables.push(table);

    const typeOfKey = (of: Table) => (of.keyStyle === 'text' ? 'text' : 'int');
    const identity = keyStyle === 'identity' ? ' GENERATED ALWAYS AS IDENTITY (START 1000000)' : '';
    const parts = [
      'tag int NOT NULL, dropped int, free int, n int CHECK (n <> 0), lo int, hi int, CHECK (lo <= hi)',
      ...key.map((column) => `${column} ${typeOfKey(table)}${identity}`),
      ...link.map((column) => `${column} ${typeOfKey(parent!)}`),
      ...payloads.map((one) => `${quote(one.name)} ${one.type}`),
      unique &&
        `u int UNIQUE ${unique === 'deferrable' ? dice.pick(['DEFERRABLE', 'DEFERRABLE INITIALLY DEFERRED']) : ''}`,
      isGenerated && 'twice int GENERATED ALWAYS AS (n * 2) STORED',
      key.length > 0 && `PRIMARY KEY (${key.join(', ')})`,
      parent &&
        `FOREIGN KEY (${link.join(', ')}) REFERENCES ${parent.name} ON UPDATE CASCADE
          ON DELETE ${dice.pick(['CASCADE', 'CASCADE', 'SET NULL'])} ${dice.pick(['', 'DEFERRABLE INITIALLY DEFERRED'])}`,
    ];
    statements.push(
      `CREATE TABLE ${name} (${parts.filter(Boolean).join(', ')}) ${isPartitioned ? `PARTITION BY HASH (${key[0] ?? 'n'})` : ''};
       ALTER TABLE ${name} DROP dropped`,
    );
    for (const part of isPartitioned ? [0, 1, 2] : []) {
      statements.push(
        `CREATE TABLE part_${i}_${part} PARTITION OF ${name} FOR VALUES WITH (MODULUS 3, REMAINDER ${part})`,
      );
    }

    const parentTag = `${parent?.base ?? 0} + 1 + g * 7 % ${ROWS / 2}`;
    statements.push(
      insertInto(table, `generate_series(${table.base + 1}, ${table.base + ROWS}) g`, parentTag),
    );
    if (key.length === 0) {
      statements.push(
        insertInto(table, 'generate_series(-8, -1) g, generate_series(1, 3) twin', 'NULL'),
      );
    }
    if (dice.oneIn(2)) {
      statements.push(
        `CREATE TRIGGER watch AFTER INSERT OR UPDATE OR DELETE ON ${name} FOR EACH ROW EXECUTE FUNCTION watch()`,
      );
    }
    statements.push(
      `CREATE TRIGGER watch_all AFTER INSERT OR UPDATE OR DELETE ON ${name} EXECUTE FUNCTION watch()`,
    );
    if (dice.oneIn(3)) {
      statements.push(
        `ALTER TABLE ${name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY few ON ${name} USING (tag % 2 = 0)`,
      );
    }
  }
  return { tables, statements };
}
