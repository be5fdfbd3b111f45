import { badBackup } from '../client/wire.js';
import { PAGE_SIZE } from './data-directory.js';
import { SEGMENT_BLOCKS } from './page-checksum.js';
import type { TarReader } from './tar-reader.js';

const MAGIC = 0xd3ae1f0d;
const FIXED_SIZE = 12;

/** What PostgreSQL sends of a relation's file in an incremental backup. Numbers count from the file's start. */
export interface IncrementalFile {
  /** The blocks whose content follows, in rising order. */
  readonly blocks: Uint32Array;
  /** Below this, a block that is not sent is as in the earlier backup. From here on it is zeros. */
  readonly keptBlocks: number;
  /** The file's length. */
  readonly totalBlocks: number;
}

/** The path of the file that such an entry stands for. Undefined for any other entry. */
export function pathOfIncremental(path: string): string | undefined {
  const [, folder, name] = /^(.*\/)INCREMENTAL\.([^/]+)$/.exec(path) ?? [];
  return folder === undefined ? undefined : folder + name;
}

/** Reads up to the first block's content. `size` is that of the entry. */
export async function readIncrementalHeader(
  tar: TarReader,
  path: string,
  size: number,
): Promise<IncrementalFile> {
  const malformed = (): Error => badBackup(`the changes to "${path}" are malformed`);
  const fixed = Buffer.alloc(FIXED_SIZE);
  await tar.read(fixed);
  const count = fixed.readUInt32LE(4);
  if (fixed.readUInt32LE(0) !== MAGIC || count > SEGMENT_BLOCKS) throw malformed();

  // Before any block, the header is padded to whole pages.
  const headerSize =
    count === 0 ? FIXED_SIZE : Math.ceil((FIXED_SIZE + 4 * count) / PAGE_SIZE) * PAGE_SIZE;
  if (size !== headerSize + count * PAGE_SIZE) throw malformed();
  const rest = Buffer.alloc(headerSize - FIXED_SIZE);
  await tar.read(rest);
  const blocks = new Uint32Array(rest.buffer, 0, count);
  if (blocks.some((block, i) => block >= SEGMENT_BLOCKS || block <= (blocks[i - 1] ?? -1))) {
    throw malformed();
  }

  // Early releases of PostgreSQL 17 and 18 give the length of the whole relation after a truncation.
  const keptBlocks = Math.min(fixed.readUInt32LE(8), SEGMENT_BLOCKS);
  return { blocks, keptBlocks, totalBlocks: Math.max(keptBlocks, (blocks.at(-1) ?? -1) + 1) };
}
