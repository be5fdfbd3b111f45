import copyStreams from 'pg-copy-streams';

import { quoteText } from '#postgres/catalogs/identifiers';

import type { Encoded, EncodedSession } from './encoded-session.js';
import type { Sink } from './sink.js';

/** Some rows: the query that reads them, and the table with the columns that takes them. */
export interface RowCopy {
  readonly from: Encoded;
  readonly to: Encoded;
}

export interface TableCopy extends RowCopy {
  readonly oid: number;
  readonly table: Encoded;
}

/** Rows go through the top, since a hash partition of an enum holds other rows once the enum is made anew. */
const COPIES = `
  SELECT c.oid::int8, c.oid::regclass::text AS table, format('SELECT %s FROM ONLY %s', list, c.oid::regclass) AS from,
    concat(top::regclass, ' (' || list || ')') AS to
  FROM pg_class c, coalesce(pg_partition_root(c.oid), c.oid) AS top,
    LATERAL (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) AS list FROM pg_attribute
      WHERE attrelid = top AND attnum > 0 AND NOT attisdropped AND attgenerated = '') AS columns
  WHERE c.oid = ANY ($1) AND relkind = 'r' ORDER BY c.oid`;

export function describeCopies(
  source: EncodedSession,
  tables: readonly number[],
): Promise<TableCopy[]> {
  return source.query(COPIES, [tables]);
}

/** Streams the rows in the database's own encoding, and returns their number. */
export async function copyRows(
  source: EncodedSession,
  { from, to }: RowCopy,
  sink: Sink,
): Promise<number> {
  const options = `(ENCODING ${quoteText(source.encoding.name)})`;
  const read = copyStreams.to(await source.forDriver(`COPY (${from}) TO STDOUT ${options}`));
  const taken = await sink.copy(`COPY ${to} FROM STDIN ${options}`, () =>
    source.session.submit(read),
  );
  // The count arrives after the last row, and so before the answer to a later query.
  await source.session.query('SELECT 1');
  if (taken === read.rowCount) return taken;
  throw new Error(`${read.rowCount} rows were read, and ${taken} written`);
}
