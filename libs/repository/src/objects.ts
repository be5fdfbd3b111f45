import type { ObjectStore } from '#storage/object-store';

import type { Cipher } from './crypto/cipher.js';

/** A repository's store, and the cipher of what is in it. */
export interface Objects {
  readonly store: ObjectStore;
  readonly cipher: Cipher | undefined;
  /** It is encrypted, and was opened without its key: objects can be checked and copied, but not read. */
  readonly isSealed?: boolean;
}
