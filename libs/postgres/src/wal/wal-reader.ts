import { crc32cOfRange } from '../cluster/crc32c.js';
import type { Lsn } from './lsn.js';
import { RECORD_HEADER_SIZE, type WalRecord } from './record-body.js';
import { segmentNumberOf } from './wal-name.js';
import { LONG_HEADER_SIZE, WAL_PAGE_SIZE, readWalPageHeader } from './wal-page.js';
import { isSegmentSwitch } from './wal-record.js';

/** PostgreSQL refuses to write a longer record. */
const MAX_RECORD_SIZE = 1020 * 1024 * 1024;

interface CutRecord {
  /** Its LSN. Arithmetic on a bigint would take a third of the time, and a number holds 8 PB. */
  readonly position: number;
  readonly size: number;
  missing: number;
}

class ReadRecord implements WalRecord {
  constructor(
    readonly position: number,
    readonly endPosition: number,
    readonly bytes: Buffer,
  ) {}

  get lsn(): Lsn {
    return BigInt(this.position);
  }

  get end(): Lsn {
    return BigInt(this.endPosition);
  }
}

/**
 * Reads the records of consecutive segments with the checks that recovery makes: page addresses,
 * lengths, CRCs and back links. Like recovery, it ends at the first thing that fails one.
 */
export class WalReader {
  /** Set once the valid WAL has ended; later segments yield nothing. */
  ended = false;

  private previous: number | undefined;
  private cut: CutRecord | undefined;
  private begun = false;
  /** Where the parts of a record that spans pages are put together. */
  private joined = Buffer.allocUnsafeSlow(4 * WAL_PAGE_SIZE);

  /** Reading begins with the first record that starts in the first segment given. */
  constructor(private readonly segmentSize: number) {}

  /** Whether the last segment ended in the middle of a record. */
  get isInRecord(): boolean {
    return this.cut !== undefined;
  }

  /** A record's bytes last only until the next record is read, and no longer than `segment`. */
  *read(segment: Buffer, number: number): Generator<WalRecord> {
    const start = number * this.segmentSize;

    for (let page = 0; page < this.segmentSize && !this.ended; page += WAL_PAGE_SIZE) {
      const pageEnd = page + WAL_PAGE_SIZE;
      let at = this.enterPage(segment, page, start);

      if (page === 0 && !this.begun && endsSwitch(segment, at)) return;

      while (at < pageEnd && !this.ended) {
        const record = this.cut ?? this.beginRecord(segment, at, start);
        if (!record) return;

        const length = Math.min(record.missing, pageEnd - at);
        const part = segment.subarray(at, at + length);
        const bytes = length === record.size ? part : this.join(record, part);
        record.missing -= length;
        at += (length + 7) & ~7;

        if (record.missing > 0) {
          this.cut = record;
          break;
        }

        const whole = this.finishRecord(record, bytes, start + at);
        if (!whole) return;
        yield whole;
        // The rest of a switched segment is unused, and may hold anything.
        if (isSegmentSwitch(whole)) return;
      }
    }
  }

  /** Checks a page's header, and returns the offset at which reading goes on. */
  private enterPage(segment: Buffer, page: number, start: number): number {
    const header = readWalPageHeader(segment, page);
    if (header?.address !== BigInt(start + page)) {
      this.ended = true;
      return page;
    }

    const body = page + header.size;
    if (!this.begun) return body + Math.ceil(header.continued / 8) * 8;

    if (header.overwritesContinuation) this.cut = undefined;
    if (header.continued !== (this.cut?.missing ?? 0)) this.ended = true;
    return body;
  }

  private beginRecord(segment: Buffer, at: number, start: number): CutRecord | undefined {
    this.begun = true;
    const size = segment.readUInt32LE(at);
    if (size >= RECORD_HEADER_SIZE && size <= MAX_RECORD_SIZE) {
      return { position: start + at, size, missing: size };
    }
    this.ended = true;
    return undefined;
  }

  /** Returns the record so far. Its room grows with what is read, since its length may be garbage. */
  private join({ size, missing }: CutRecord, part: Buffer): Buffer {
    const filled = size - missing;
    if (filled + part.length > this.joined.length) {
      const larger = Buffer.allocUnsafeSlow(Math.min(size, 8 * this.joined.length));
      this.joined.copy(larger, 0, 0, filled);
      this.joined = larger;
    }
    return this.joined.subarray(0, filled + part.copy(this.joined, filled));
  }

  private finishRecord(record: CutRecord, bytes: Buffer, end: number): WalRecord | undefined {
    this.cut = undefined;

    const previous = bytes.readUInt32LE(12) * 2 ** 32 + bytes.readUInt32LE(8);
    const crc = crc32cOfRange(bytes, 0, 20, crc32cOfRange(bytes, RECORD_HEADER_SIZE, bytes.length));
    if (crc !== bytes.readUInt32LE(20) || previous !== (this.previous ?? previous)) {
      this.ended = true;
      return undefined;
    }

    this.previous = record.position;
    return new ReadRecord(record.position, end, bytes);
  }
}

/** A switch record can spill into the next segment, which then holds nothing else. */
function endsSwitch(segment: Buffer, at: number): boolean {
  return (
    at > LONG_HEADER_SIZE &&
    at < LONG_HEADER_SIZE + RECORD_HEADER_SIZE &&
    segment.readUInt32LE(at) === 0
  );
}

export interface SegmentExtent {
  /** Where the last whole record that begins in the segment ends; 0 when there is none. */
  readonly end: Lsn;
  /** Whether the server has filled the segment or switched away from it. */
  readonly finished: boolean;
}

/** How much of a segment, whose header has been checked, is valid WAL. */
export function extentOf(segment: Buffer): SegmentExtent {
  const number = segmentNumberOf(readWalPageHeader(segment, 0)!.address, segment.length);
  const reader = new WalReader(segment.length);

  let end = 0;
  for (const record of reader.read(segment, number)) end = record.endPosition;
  return { end: BigInt(end), finished: !reader.ended && end > 0 };
}
