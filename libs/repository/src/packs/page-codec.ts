import { loadKernel } from '#common/kernel';
import { KIB, MIB } from '#common/units';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';

import { zstd, type Zstd } from './zstd.js';

interface Kernel {
  gather(address: number, length: number): number;
  scatter(address: number, length: number, gathered: number): number;
}

const MAX_PLAIN = MIB;
const LENGTH_SIZE = 4;

let kernel: { functions: Kernel; bytes: Buffer } | undefined;

function workspace(): { functions: Kernel; bytes: Buffer } {
  return (kernel ??= loadKernel<Kernel>('chunks', 2 * MAX_PLAIN + KIB));
}

function arePages(length: number): boolean {
  return length % PAGE_SIZE === 0 && length <= MAX_PLAIN;
}

/** zstd for whole pages, after the heads of their items have been gathered into columns. */
export const pageCodec: Zstd = {
  compress(input, output) {
    if (!arePages(input.length)) return undefined;
    const { functions, bytes } = workspace();
    bytes.set(input);
    const gathered = functions.gather(bytes.byteOffset, input.length);

    output.writeUInt32LE(gathered);
    const length = zstd().compress(bytes.subarray(0, gathered), output.subarray(LENGTH_SIZE));
    return length && LENGTH_SIZE + length;
  },

  decompress(input, output, expected = NaN) {
    if (!arePages(expected) || input.length < LENGTH_SIZE) return undefined;
    const { functions, bytes } = workspace();
    const gathered = new DataView(input.buffer, input.byteOffset).getUint32(0, true);

    const isWhole =
      gathered >= expected &&
      zstd().decompress(input.subarray(LENGTH_SIZE), bytes, gathered) === gathered &&
      functions.scatter(bytes.byteOffset, expected, gathered);
    return isWhole ? bytes.copy(output, 0, 0, expected) : undefined;
  },
};
