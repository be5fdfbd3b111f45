import type { ObjectStore } from '#storage/object-store';

import type { Cipher } from './cipher.js';

/** A repository's store, and the cipher of what is in it. */
export interface Objects {
  readonly store: ObjectStore;
  readonly cipher: Cipher | undefined;
}
