import { quoteText } from '#postgres/catalogs/identifiers';
import type { Session } from '#postgres/client/session';
import { decodeText } from '#postgres/wal/encodings';

/**
 * Text in the rescued database's own encoding, with one character for each byte. Every server
 * encoding leaves ASCII alone, so such text can be joined and quoted like any other.
 */
export type Encoded = string;

export interface Encoding {
  /** As pg_database has it. */
  readonly id: number;
  readonly name: string;
}

export function bytesOf(text: Encoded): Buffer {
  return Buffer.from(text, 'latin1');
}

function isAscii(text: string): boolean {
  return !/\P{ASCII}/u.test(text);
}

/**
 * A session whose statements and answers are `Encoded`. The driver speaks only UTF-8, and a trip
 * through that changes or refuses some bytes of EUC_JP, WIN1252 and SQL_ASCII.
 */
export class EncodedSession {
  constructor(
    readonly session: Session,
    readonly encoding: Encoding,
  ) {}

  /** In the encoding of the session's own database. */
  static async of(session: Session): Promise<EncodedSession> {
    const encoding = await session.one<Encoding>(
      'SELECT pg_char_to_encoding(name) AS id, name FROM getdatabaseencoding() AS name',
    );
    return new EncodedSession(session, encoding);
  }

  async run(sql: Encoded): Promise<void> {
    await this.session.query(isAscii(sql) ? sql : `DO $$BEGIN EXECUTE ${this.text(sql)}; END$$`);
  }

  /**
   * The rows travel as JSON, where an OID is a number only if it is cast to int8.
   * A query that is not all ASCII takes no `values`.
   */
  async query<Row>(sql: Encoded, values?: unknown[]): Promise<Row[]> {
    const asBytes = `SELECT convert_to(to_json(answer)::text, ${quoteText(this.encoding.name)}) AS bytes FROM (${sql}) AS answer`;
    const rows = isAscii(sql)
      ? await this.session.query<{ bytes: Buffer }>(asBytes, values)
      : await this.fetch(asBytes);
    return rows.map(({ bytes }) => JSON.parse(bytes.toString('latin1')) as Row);
  }

  async one<Row>(sql: Encoded, values?: unknown[]): Promise<Row> {
    return (await this.query<Row>(sql, values))[0]!;
  }

  /** An SQL expression for the text, all in ASCII. */
  text(text: Encoded): string {
    return `pg_catalog.convert_from(pg_catalog.decode('${bytesOf(text).toString('hex')}', 'hex'), ${quoteText(this.encoding.name)})`;
  }

  /** The text as the driver must send it, for a statement that cannot go through `run`. */
  async forDriver(text: Encoded): Promise<string> {
    if (isAscii(text)) return text;
    return (await this.session.one<{ text: string }>(`SELECT ${this.text(text)} AS text`)).text;
  }

  /** The text for people to read. */
  shown(text: Encoded): string {
    return decodeText(bytesOf(text), this.encoding.id) ?? text;
  }

  private async fetch(sql: Encoded): Promise<Array<{ bytes: Buffer }>> {
    await this.run(`DECLARE pgmuster_answer CURSOR WITH HOLD FOR ${sql}`);
    const rows = await this.session.query<{ bytes: Buffer }>('FETCH ALL pgmuster_answer');
    await this.session.query('CLOSE pgmuster_answer');
    return rows;
  }
}
