import { crc32c } from './crc32c.js';
import type { Lsn } from './lsn.js';
import { segmentNumberOf, segmentStart } from './wal-name.js';
import { LONG_HEADER_SIZE, WAL_PAGE_SIZE, readWalPageHeader } from './wal-page.js';
import { RECORD_HEADER_SIZE, isSegmentSwitch, type WalRecord } from './wal-record.js';

/** PostgreSQL refuses to write a longer record. */
const MAX_RECORD_SIZE = 1020 * 1024 * 1024;

interface CutRecord {
  readonly lsn: Lsn;
  readonly size: number;
  readonly parts: Buffer[];
  missing: number;
}

/**
 * Reads the records of consecutive segments with the checks that recovery makes: page addresses,
 * lengths, CRCs and back links. Like recovery, it ends at the first thing that fails one.
 */
export class WalReader {
  /** Set once the valid WAL has ended; later segments yield nothing. */
  ended = false;

  private previous: Lsn | undefined;
  private cut: CutRecord | undefined;
  private begun = false;

  /** Reading begins with the first record that starts in the first segment given. */
  constructor(private readonly segmentSize: number) {}

  /** A record's bytes may lie in `segment`, so they last only as long as it does. */
  *read(segment: Buffer, number: number): Generator<WalRecord> {
    const start = segmentStart(number, this.segmentSize);

    for (let page = 0; page < this.segmentSize && !this.ended; page += WAL_PAGE_SIZE) {
      const pageEnd = page + WAL_PAGE_SIZE;
      let at = this.enterPage(segment, page, start);

      if (page === 0 && !this.begun && endsSwitch(segment, at)) return;

      while (at < pageEnd && !this.ended) {
        const record = this.cut ?? this.beginRecord(segment, at, start);
        if (!record) return;

        const length = Math.min(record.missing, pageEnd - at);
        const part = segment.subarray(at, at + length);
        record.missing -= length;
        at += (length + 7) & ~7;

        if (record.missing > 0) {
          record.parts.push(Buffer.from(part));
          this.cut = record;
          break;
        }

        const whole = this.finishRecord(record, part, start + BigInt(at));
        if (!whole) return;
        yield whole;
        // The rest of a switched segment is unused, and may hold anything.
        if (isSegmentSwitch(whole)) return;
      }
    }
  }

  /** Checks a page's header, and returns the offset at which reading goes on. */
  private enterPage(segment: Buffer, page: number, start: Lsn): number {
    const header = readWalPageHeader(segment, page);
    if (header?.address !== start + BigInt(page)) {
      this.ended = true;
      return page;
    }

    const body = page + header.size;
    if (!this.begun) return body + Math.ceil(header.continued / 8) * 8;

    if (header.overwritesContinuation) this.cut = undefined;
    if (header.continued !== (this.cut?.missing ?? 0)) this.ended = true;
    return body;
  }

  private beginRecord(segment: Buffer, at: number, start: Lsn): CutRecord | undefined {
    this.begun = true;
    const size = segment.readUInt32LE(at);
    if (size >= RECORD_HEADER_SIZE && size <= MAX_RECORD_SIZE) {
      return { lsn: start + BigInt(at), size, parts: [], missing: size };
    }
    this.ended = true;
    return undefined;
  }

  private finishRecord(record: CutRecord, lastPart: Buffer, end: Lsn): WalRecord | undefined {
    this.cut = undefined;
    const bytes = record.parts.length > 0 ? Buffer.concat([...record.parts, lastPart]) : lastPart;

    const previous = bytes.readBigUInt64LE(8);
    const crc = crc32c(bytes.subarray(0, 20), crc32c(bytes.subarray(RECORD_HEADER_SIZE)));
    if (crc !== bytes.readUInt32LE(20) || previous !== (this.previous ?? previous)) {
      this.ended = true;
      return undefined;
    }

    this.previous = record.lsn;
    return { lsn: record.lsn, end, previous, bytes };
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

  let end = 0n;
  for (const record of reader.read(segment, number)) end = record.end;
  return { end, finished: !reader.ended && end > 0n };
}
