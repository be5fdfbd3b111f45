import type { Session } from '../client/session.js';

/** An expression for text that is given in the database's own encoding, whatever the session's is. */
export function encodedText(bytes: Buffer): string {
  return `pg_catalog.convert_from(pg_catalog.decode('${bytes.toString('hex')}', 'hex'), pg_catalog.getdatabaseencoding())`;
}

/** Runs statements that are in the database's own encoding, without a trip through UTF-8. */
export async function runEncoded(session: Session, sql: Buffer): Promise<void> {
  await session.query(`DO $$BEGIN EXECUTE ${encodedText(sql)}; END$$`);
}
