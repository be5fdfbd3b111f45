import type { Format } from '#catalog/formats';
import type { ObjectStore } from '#storage/object-store';

import type { Cipher } from './crypto/cipher.js';

/** A repository's store, and the cipher of what is in it. */
export interface Objects {
  readonly store: ObjectStore;
  readonly cipher: Cipher | undefined;
  /** It is encrypted, and was opened without its key: objects can be checked and copied, but not read. */
  readonly isSealed?: boolean;
  /** Unset, it is 1. */
  readonly format?: Format;
}

/** The same objects, as a reader or a writer of another format has them. */
export function inFormat({ store, cipher, isSealed }: Objects, format: Format): Objects {
  return { store, cipher, isSealed, format };
}
