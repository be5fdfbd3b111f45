import { xxh3 } from '@node-rs/xxhash';

/** XXH3-64 with seed 0: the format's one checksum, and its page hash. */
export function checksum(bytes: Uint8Array): bigint {
  return xxh3.xxh64(bytes);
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
