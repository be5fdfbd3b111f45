import * as v from 'valibot';

import { RECORD_HEADER_SIZE } from '#postgres/wal/record-body';
import { Count } from '#repository/document';

/** An entry is five numbers: one of these, a transaction, and what each comment says. */
export const ENTRY = {
  /** A database, a filenode and a count of rows. */
  deleted: 0,
  updated: 1,
  /** An LSN and a time in microseconds. */
  committed: 2,
  aborted: 3,
  /** An LSN, and the offset and length of the whole record in `records`. */
  record: 4,
  /** In place of a transaction, the next one to begin; then the LSN from which that holds. */
  checkpoint: 5,
  inserted: 6,
  /** The rows among the `updated` that left for another partition. */
  moved: 7,
  /** Of no transaction: a database, a filenode, and the rows that it gained by those that the index leaves out. */
  grown: 8,
} as const;
export const ENTRY_SIZE = 5;

/** What the records that begin in a run of segments say of events. */
export interface Digest {
  readonly first: number;
  readonly count: number;
  /** The name of the last segment, which fixes the history that the run is on. */
  readonly lastName: string;
  /** The filenodes whose every change is among the records: the catalogs'. */
  readonly watched: readonly number[];
  /** The other filenodes whose rows or pages were written. */
  readonly unwatched: readonly number[];
  readonly entries: Float64Array;
  readonly records: Uint8Array;
  /** Set when the valid WAL ends within the run or its last record: the segment in which it does. */
  readonly endsIn?: number;
  /** That is a streamed segment which cannot be read as far as it was stored. */
  readonly isBroken?: boolean;
}

export class DigestBuilder {
  private entries = new Float64Array(1024 * ENTRY_SIZE);
  private length = 0;
  private records = Buffer.allocUnsafeSlow(2 ** 16);
  private recordBytes = 0;

  add(type: number, xid: number, a: number, b: number, c: number): void {
    if (this.length === this.entries.length) {
      const larger = new Float64Array(2 * this.length);
      larger.set(this.entries);
      this.entries = larger;
    }
    const { entries, length } = this;
    entries[length] = type;
    entries[length + 1] = xid;
    entries[length + 2] = a;
    entries[length + 3] = b;
    entries[length + 4] = c;
    this.length += ENTRY_SIZE;
  }

  /** Adds to the last entry, if that counts the same. */
  countRow(type: number, xid: number, database: number, filenode: number, rows = 1): void {
    const { entries } = this;
    const last = this.length - ENTRY_SIZE;
    const isSame =
      last >= 0 &&
      entries[last + 1] === xid &&
      entries[last + 3] === filenode &&
      entries[last] === type &&
      entries[last + 2] === database;
    if (isSame) entries[last + 4]! += rows;
    else this.add(type, xid, database, filenode, rows);
  }

  addRecord(xid: number, lsn: number, record: Uint8Array): void {
    if (this.recordBytes + record.length > this.records.length) {
      const larger = Buffer.allocUnsafeSlow(2 * (this.recordBytes + record.length));
      this.records.copy(larger, 0, 0, this.recordBytes);
      this.records = larger;
    }
    this.records.set(record, this.recordBytes);
    this.add(ENTRY.record, xid, lsn, this.recordBytes, record.length);
    this.recordBytes += record.length;
  }

  finish(): Pick<Digest, 'entries' | 'records'> {
    return {
      entries: this.entries.slice(0, this.length),
      records: new Uint8Array(this.records.subarray(0, this.recordBytes)),
    };
  }
}

/** The rows that a file has gained, which are negative if it has lost some. */
export interface Growth {
  readonly database: number;
  readonly filenode: number;
  rows: number;
}

/** What a later look needs to know of a digest. */
export interface Essence {
  /** The transactions whose entries it needs. */
  readonly kept: ReadonlySet<number>;
  /** What the others did to the sizes of tables, by the offset of the entry before which they did it. */
  readonly growth: ReadonlyMap<number, readonly Growth[]>;
}

/** The digest with only what is of the `kept` transactions, or of none. */
export function reduceDigest(digest: Digest, { kept, growth }: Essence): Digest {
  const { entries, records } = digest;
  const reduced = new DigestBuilder();
  const addGrowth = (at: number): void => {
    for (const { database, filenode, rows } of growth.get(at) ?? []) {
      if (rows !== 0) reduced.add(ENTRY.grown, 0, database, filenode, rows);
    }
  };

  for (let at = 0; at < entries.length; at += ENTRY_SIZE) {
    addGrowth(at);
    const type = entries[at]!;
    const xid = entries[at + 1]!;
    if (xid !== 0 && type !== ENTRY.checkpoint && !kept.has(xid)) continue;

    const [a = 0, b = 0, c = 0] = entries.subarray(at + 2, at + ENTRY_SIZE);
    if (type === ENTRY.record) reduced.addRecord(xid, a, records.subarray(b, b + c));
    else reduced.add(type, xid, a, b, c);
  }
  addGrowth(entries.length);
  return { ...digest, ...reduced.finish() };
}

const VERSION = 2;

const StoredSchema = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({
    version: v.literal(VERSION),
    digests: v.array(
      v.object({
        first: Count,
        count: v.pipe(Count, v.minValue(1)),
        lastName: v.string(),
        watched: v.array(Count),
        unwatched: v.array(Count),
        entries: v.pipe(
          v.array(v.pipe(v.number(), v.integer())),
          v.check(({ length }) => length % ENTRY_SIZE === 0),
          v.transform((numbers) => Float64Array.from(numbers)),
        ),
        records: v.pipe(
          v.string(),
          v.transform((text) => Buffer.from(text, 'base64')),
        ),
      }),
    ),
  }),
);

export function encodeDigests(digests: readonly Digest[]): Buffer {
  const stored = digests.map((digest) => ({
    ...digest,
    entries: [...digest.entries],
    records: Buffer.from(digest.records).toString('base64'),
  }));
  return Buffer.from(JSON.stringify({ version: VERSION, digests: stored }));
}

/** What is missing, cut short or of another version holds none. */
export function decodeDigests(content: Buffer | undefined): Digest[] {
  const parsed = v.safeParse(StoredSchema, content?.toString());
  return parsed.success && parsed.output.digests.every(hasItsRecords) ? parsed.output.digests : [];
}

function hasItsRecords({ entries, records }: Digest): boolean {
  for (let at = 0; at < entries.length; at += ENTRY_SIZE) {
    if (entries[at] !== ENTRY.record) continue;
    const offset = entries[at + 3]!;
    const length = entries[at + 4]!;
    if (offset < 0 || length < RECORD_HEADER_SIZE || offset + length > records.length) return false;
  }
  return true;
}
