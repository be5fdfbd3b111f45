import { xxh3 } from '@node-rs/xxhash';

import { loadKernel } from '#common/kernel';
import { KIB } from '#common/units';

interface Kernel {
  begin(): void;
  absorb(address: number, length: number): void;
  finish(address: number, length: number, total: number): bigint;
}

/** From this length on our SIMD loop is used, which is several times as fast as the library. */
const LONG = 4 * KIB;

/** The input is copied into the kernel's memory in steps that stay in the processor's cache. */
const STEP = 16 * KIB;

let kernel: { functions: Kernel; bytes: Buffer } | undefined;

/** XXH3-64 with seed 0: the format's one checksum, and its page hash. */
export function checksum(input: Uint8Array): bigint {
  if (input.length < LONG) return xxh3.xxh64(input);

  const { functions, bytes } = (kernel ??= loadKernel<Kernel>('chunks', 2 * STEP));
  functions.begin();
  let done = 0;
  for (; input.length - done > 2 * STEP; done += STEP) {
    bytes.set(input.subarray(done, done + STEP));
    functions.absorb(bytes.byteOffset, STEP);
  }
  bytes.set(done === 0 ? input : input.subarray(done));
  return BigInt.asUintN(64, functions.finish(bytes.byteOffset, input.length - done, input.length));
}

export function formatChecksum(value: bigint): string {
  return value.toString(16).padStart(16, '0');
}

/** The same checksum over bytes that arrive in parts. */
export class RunningChecksum {
  private readonly state = xxh3.Xxh3.withSeed();

  add(bytes: Uint8Array): void {
    this.state.update(bytes);
  }

  toString(): string {
    return formatChecksum(this.state.digest());
  }
}
