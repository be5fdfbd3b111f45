/** Rows go from the scratch server to a file, and from there to the running one, in the database's own encoding. */
import { createReadStream, createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';

import copyStreams from 'pg-copy-streams';

import { quoteText } from '#postgres/catalogs/identifiers';
import type { Session } from '#postgres/client/session';

import type { SpooledRows } from './drop.js';

/** `source` is a table with its columns, or a query in parentheses. Returns the number of rows. */
export async function copyOut(session: Session, source: string, file: string): Promise<number> {
  const rows = session.submit(
    copyStreams.to(`COPY ${source} TO STDOUT ${await encodingOption(session)}`),
  );
  await pipeline(rows, createWriteStream(file, { mode: 0o600 }));
  return rows.rowCount;
}

export async function copyIn(
  session: Session,
  table: string,
  { file, columns }: SpooledRows,
): Promise<void> {
  const statement = `COPY ${withColumns(table, columns)} FROM STDIN ${await encodingOption(session)}`;
  await pipeline(createReadStream(file), session.submit(copyStreams.from(statement)));
}

export function withColumns(table: string, columns: readonly string[]): string {
  return columns.length === 0 ? table : `${table} (${columns.join(', ')})`;
}

async function encodingOption(session: Session): Promise<string> {
  const { name } = await session.one<{ name: string }>('SELECT getdatabaseencoding() AS name');
  return `(ENCODING ${quoteText(name)})`;
}
