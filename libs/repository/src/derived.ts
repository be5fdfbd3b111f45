import type * as v from 'valibot';

import { unlessCorrupt } from '#common/errors';
import type { ObjectStore } from '#storage/object-store';

import { decodeDocument, encodeDocument } from './document.js';

/** A document that only saves work, so that a damaged one is as good as none. */
export function readDerived<S extends v.GenericSchema>(
  store: ObjectStore,
  key: string,
  schema: S,
): Promise<v.InferOutput<S> | undefined> {
  return unlessCorrupt(store.get(key).then((bytes) => bytes && decodeDocument(bytes, schema, key)));
}

export function writeDerived(store: ObjectStore, key: string, body: unknown): Promise<void> {
  return store.put(key, encodeDocument(body));
}
