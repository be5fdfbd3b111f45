import { corruptData } from '#common/errors';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';

/** Block (4), hole offset (2), hole length (2), end flag (1), padding (3). */
export const RECORD_HEADER_SIZE = 12;

const SEGMENT_BLOCKS = 131_072;

export type PageRecord =
  { readonly block: number; readonly page: Buffer } | { readonly pageCount: number };

/**
 * The pages of one of pg_rman's "F" files, with their holes filled. In an INCR they are followed by
 * the length of the file. A partial last page is dropped; the backup's WAL rebuilds it.
 */
export async function* readPageRecords(
  content: AsyncIterable<Buffer>,
  hasMarker: boolean,
  path: string,
): AsyncGenerator<PageRecord> {
  const reserved = hasMarker ? RECORD_HEADER_SIZE : 0;
  const malformed = (): Error => corruptData(`"${path}" holds a malformed page record`, { path });
  let pending: Buffer = Buffer.alloc(0);

  for await (const part of content) {
    pending = Buffer.concat([pending, part]);

    while (pending.length - reserved >= RECORD_HEADER_SIZE) {
      const block = pending.readUInt32LE(0);
      const holeOffset = pending.readUInt16LE(4);
      const holeLength = pending.readUInt16LE(6);
      if (pending[8] !== 0 || block >= SEGMENT_BLOCKS || holeOffset + holeLength > PAGE_SIZE) {
        throw malformed();
      }

      const end = RECORD_HEADER_SIZE + PAGE_SIZE - holeLength;
      if (pending.length - reserved < end) break;

      const page = Buffer.alloc(PAGE_SIZE);
      pending.copy(page, 0, RECORD_HEADER_SIZE, RECORD_HEADER_SIZE + holeOffset);
      pending.copy(page, holeOffset + holeLength, RECORD_HEADER_SIZE + holeOffset, end);
      pending = pending.subarray(end);
      yield { block, page };
    }
  }

  const leftOver = pending.length - reserved;
  const isPartialPage = leftOver > RECORD_HEADER_SIZE && pending.readUInt16LE(6) === 0;
  if (leftOver !== 0 && !isPartialPage) throw malformed();
  if (!hasMarker) return;

  const marker = pending.subarray(leftOver);
  const pageCount = marker.readUInt32LE(0) - 1;
  if (marker[8] !== 1 || pageCount < 0 || pageCount > SEGMENT_BLOCKS) throw malformed();
  yield { pageCount };
}

/** In an INCR, a relation file of less than a page is stored plain and still gets the marker. */
export function endsWithStrayMarker(content: Buffer): boolean {
  const marker = content.subarray(-RECORD_HEADER_SIZE);
  const fits =
    content.length >= RECORD_HEADER_SIZE && content.length < PAGE_SIZE + RECORD_HEADER_SIZE;
  return fits && marker.readUInt32LE(0) === 1 && marker[8] === 1;
}
