/**
 * Copies `source` to a position in `into`, either of which may be in shared memory. `copy` and `set`
 * then go word by word, at a fraction of the speed. A fill uses memcpy.
 */
export function copyBytes(source: Uint8Array, into: Buffer, at = 0): void {
  if (source.length > 0) into.fill(source, at, at + source.length);
}
