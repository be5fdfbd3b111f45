import { crc32c } from '../cluster/crc32c.js';
import { RECORD_HEADER_SIZE } from './record-body.js';
import { KINDS } from './record-kinds.js';
import { LONG_HEADER_SIZE, SHORT_HEADER_SIZE, WAL_PAGE_SIZE } from './wal-page.js';

const MAX_SHORT_BODY = 2 + 255;

/** The CRC of each body of zeros that has been made, by its length. */
const bodies = new Map<number, number>();
let blank = Buffer.alloc(4 * WAL_PAGE_SIZE);

/**
 * A record of the same length, transaction and back link, whose replay does nothing. It lasts until
 * the next call.
 */
export function blankRecord(record: Buffer): Buffer {
  if (record.length > blank.length) blank = Buffer.alloc(record.length);
  const result = blank.subarray(0, record.length);
  const length = record.length - RECORD_HEADER_SIZE;

  record.copy(result, 0, 0, 16);
  result.writeUInt32LE(KINDS.noop, 16);
  const isShort = length <= MAX_SHORT_BODY;
  result.writeUInt8(isShort ? 255 : 254, RECORD_HEADER_SIZE);
  blank.writeUInt32LE(length - (isShort ? 2 : 5), RECORD_HEADER_SIZE + 1);

  const ofBody = bodies.get(length) ?? crc32c(result.subarray(RECORD_HEADER_SIZE));
  bodies.set(length, ofBody);
  result.writeUInt32LE(crc32c(result.subarray(0, 20), ofBody), 20);
  return result;
}

/** Writes a record over the one that begins at `offset` of the first of some consecutive segments. */
export function overwriteRecord(segments: readonly Buffer[], offset: number, record: Buffer): void {
  let index = 0;
  for (let done = 0, at = offset; done < record.length;) {
    if (at === segments[index]!.length) {
      index++;
      at = 0;
    }
    if (at % WAL_PAGE_SIZE === 0) at += at === 0 ? LONG_HEADER_SIZE : SHORT_HEADER_SIZE;

    const length = Math.min(record.length - done, WAL_PAGE_SIZE - (at % WAL_PAGE_SIZE));
    record.copy(segments[index]!, at, done, done + length);
    done += length;
    at += length;
  }
}
