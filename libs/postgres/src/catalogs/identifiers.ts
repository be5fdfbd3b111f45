import { PgmusterError } from '#common/errors';

/** The key words that cannot stand bare as a name, in any supported version. */
const KEY_WORDS = new Set(
  `all analyse analyze and any array as asc asymmetric authorization between bigint binary bit boolean
  both case cast char character check coalesce collate collation column concurrently constraint create
  cross current_catalog current_date current_role current_schema current_time current_timestamp
  current_user dec decimal default deferrable desc distinct do else end except exists extract false
  fetch float for foreign freeze from full grant graph_table greatest group grouping having ilike in
  initially inner inout int integer intersect interval into is isnull join json json_array
  json_arrayagg json_exists json_object json_objectagg json_query json_scalar json_serialize json_table
  json_value lateral leading least left like limit localtime localtimestamp merge_action national
  natural nchar none normalize not notnull null nullif numeric offset on only or order out outer
  overlaps overlay placing position precision primary real references returning right row select
  session_user setof similar smallint some substring symmetric system_user table tablesample then time
  timestamp to trailing treat trim true union unique user using values varchar variadic verbose when
  where window with xmlattributes xmlconcat xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi
  xmlroot xmlserialize xmltable`.split(/\s+/),
);

/** As quote_ident() does it. */
export function quoteName(name: string): string {
  const isPlain = /^[a-z_][a-z0-9_]*$/.test(name) && !KEY_WORDS.has(name);
  return isPlain ? name : `"${name.replaceAll('"', '""')}"`;
}

/** Reads alike whatever standard_conforming_strings is. */
export function quoteText(text: string): string {
  return `E'${text.replace(/['\\]/g, '$&$&')}'`;
}

export interface TableName {
  /** Unset, a table of that name in any schema is meant. */
  readonly schema?: string;
  readonly name: string;
}

export function formatTableName({ schema, name }: TableName): string {
  return schema === undefined ? quoteName(name) : `${quoteName(schema)}.${quoteName(name)}`;
}

const PART = String.raw`("(?:[^"]|"")+"|[^".]+)`;
const QUALIFIED = new RegExp(`^(?:${PART}\\.)?${PART}$`);

/**
 * What a typed name can mean, best first. As in SQL, a part without double quotes is in lower case.
 * But a shell takes quotes away, so it may also be meant as it stands.
 */
export function readingsOf(typed: string): TableName[] {
  const [, schema, name] = (typed.length <= 512 && QUALIFIED.exec(typed)) || [];
  if (name === undefined) {
    throw new PgmusterError(
      'INVALID_ARGUMENT',
      `${typed.slice(0, 200)} is not the name of a table`,
      {
        hint: `Give it as SQL does: orders, sales.orders or 'sales."Big.Orders"'.`,
      },
    );
  }

  const lower = (part: string): string => part.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
  return [lower, (part: string): string => part].map((fold) => {
    const read = (part: string): string =>
      part.startsWith('"') ? part.slice(1, -1).replaceAll('""', '"') : fold(part);
    return { schema: schema === undefined ? undefined : read(schema), name: read(name) };
  });
}

export function isNamed(table: TableName, wanted: TableName): boolean {
  return table.name === wanted.name && (wanted.schema ?? table.schema) === table.schema;
}
