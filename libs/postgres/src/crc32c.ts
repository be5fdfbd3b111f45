import { createRequire } from 'node:module';

import type * as Library from '@node-rs/crc32';

let library: typeof Library | undefined;

/** The library is loaded when first needed: that is a tenth of the time that "show" takes. */
export function crc32c(bytes: Uint8Array, initial?: number): number {
  library ??= createRequire(import.meta.url)('@node-rs/crc32') as typeof Library;
  return library.crc32c(bytes, initial);
}
