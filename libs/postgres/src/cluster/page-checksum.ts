import { loadKernel } from '#common/kernel';

import { PAGE_SIZE } from './data-directory.js';

const ZERO_PAGE = Buffer.alloc(PAGE_SIZE);

/** Blocks in each 1 GB file of a relation. */
export const SEGMENT_BLOCKS = 131_072;

interface Kernel {
  pageChecksum(address: number, block: number): number;
}

/** A buffer in WebAssembly's memory, in which pages are checked where they were read. */
export class PageBuffer {
  readonly bytes: Buffer;

  private readonly kernel: Kernel;

  constructor(size: number) {
    ({ functions: this.kernel, bytes: this.bytes } = loadKernel<Kernel>('pages', size));
  }

  /** Whether the page at `offset` is new, or has the checksum that it should as `block`. */
  isSound(offset: number, block: number): boolean {
    const { bytes } = this;
    const isNew = bytes.readUInt16LE(offset + 14) === 0;
    if (isNew) return ZERO_PAGE.equals(bytes.subarray(offset, offset + PAGE_SIZE));
    return (
      bytes.readUInt16LE(offset + 8) === this.kernel.pageChecksum(bytes.byteOffset + offset, block)
    );
  }

  lsnAt(offset: number): bigint {
    return (
      (BigInt(this.bytes.readUInt32LE(offset)) << 32n) | BigInt(this.bytes.readUInt32LE(offset + 4))
    );
  }
}

/** The number, in its relation, of the first block of a relation file. */
export function firstBlockOf(path: string): number {
  return Number(/\.(\d+)$/.exec(path)?.[1] ?? 0) * SEGMENT_BLOCKS;
}
