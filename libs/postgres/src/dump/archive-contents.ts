/**
 * Reads the table of contents of an archive in pg_dump's custom format, as ReadHead and ReadToc do
 * in pg_backup_archiver.c. "pg_restore --list" prints the same, but it turns a newline in a name
 * into a space, and does not say where one name ends and the next begins.
 */
import { PgmusterError } from '#common/errors';

/** One object, or one property of an object. Text is in the encoding of the dump, and may be empty. */
export interface ArchiveItem {
  readonly id: number;
  readonly catalog: number;
  readonly oid: number;
  readonly name: Buffer;
  readonly kind: string;
  readonly section: number;
  readonly definition: Buffer;
  readonly drop: Buffer;
  readonly schema: Buffer;
  /** Unset for an object that has none. It is empty for the database's default. */
  readonly tablespace: Buffer | undefined;
  readonly accessMethod: Buffer;
  readonly isPartitioned: boolean;
  readonly owner: Buffer;
  readonly dependencies: readonly number[];
}

/** The minor versions of format 1. PostgreSQL 12 to 15 write the first, 16 the second, and later ones the third. */
const WITH_ACCESS_METHOD = 14;
const WITH_COMPRESSION_BYTE = 15;
const WITH_RELKIND = 16;

const CUSTOM_FORMAT = 1;
const DATE_FIELDS = 7;
const PARTITIONED_TABLE = 'p'.charCodeAt(0);

export function readArchive(archive: Buffer): ArchiveItem[] {
  const reader = new Reader(archive);
  if (reader.bytes(5).toString() !== 'PGDMP') throw unreadable('is no archive');
  const major = reader.byte();
  const minor = reader.byte();
  if (major !== 1 || minor < WITH_ACCESS_METHOD || minor > WITH_RELKIND) {
    throw unreadable(`has the format ${major}.${minor}, which this pgmuster does not know`);
  }
  reader.byte(); // The revision.
  reader.intSize = reader.byte();
  const offsetSize = reader.byte();
  if (reader.byte() !== CUSTOM_FORMAT) throw unreadable('is not in the custom format');

  // The compression, the date, the database's name and two versions follow.
  if (minor >= WITH_COMPRESSION_BYTE) reader.byte();
  else reader.int();
  for (let i = 0; i < DATE_FIELDS; i++) reader.int();
  for (let i = 0; i < 3; i++) reader.text();

  const items: ArchiveItem[] = [];
  for (let left = reader.int(); left > 0; left--) {
    items.push(readItem(reader, minor));
    reader.bytes(1 + offsetSize); // Where its rows are.
  }
  return items;
}

function readItem(reader: Reader, minor: number): ArchiveItem {
  const id = reader.int();
  reader.int(); // Whether it has rows.
  const catalog = Number(reader.text().toString());
  const oid = Number(reader.text().toString());
  const name = reader.text();
  const kind = reader.text().toString();
  const section = reader.int();
  const definition = reader.text();
  const drop = reader.text();
  reader.text(); // Its COPY statement.
  const schema = reader.text();
  const tablespace = reader.textOrNothing();
  const accessMethod = reader.text();
  const isPartitioned = minor >= WITH_RELKIND && reader.int() === PARTITIONED_TABLE;
  const owner = reader.text();
  reader.text(); // Whether it is WITH OIDS.

  const dependencies: number[] = [];
  for (let next = reader.textOrNothing(); next; next = reader.textOrNothing()) {
    dependencies.push(Number(next.toString()));
  }
  return {
    id,
    catalog,
    oid,
    name,
    kind,
    section,
    definition,
    drop,
    schema,
    tablespace,
    accessMethod,
    isPartitioned,
    owner,
    dependencies,
  };
}

class Reader {
  intSize = 4;
  private at = 0;

  constructor(private readonly archive: Buffer) {}

  bytes(length: number): Buffer {
    if (this.at + length > this.archive.length) throw unreadable('is cut short');
    this.at += length;
    return this.archive.subarray(this.at - length, this.at);
  }

  byte(): number {
    return this.bytes(1)[0]!;
  }

  /** A byte for the sign, and then the digits, lowest first. */
  int(): number {
    const sign = this.byte() === 0 ? 1 : -1;
    return sign * this.bytes(this.intSize).reduceRight((value, digit) => value * 256 + digit, 0);
  }

  textOrNothing(): Buffer | undefined {
    const length = this.int();
    return length < 0 ? undefined : this.bytes(length);
  }

  text(): Buffer {
    return this.textOrNothing() ?? Buffer.alloc(0);
  }
}

function unreadable(problem: string): PgmusterError {
  return new PgmusterError('QUERY_FAILED', `the output of pg_dump ${problem}`, {
    hint: "Install the pg_dump of the cluster's own version beside its pg_ctl, or upgrade pgmuster.",
  });
}
