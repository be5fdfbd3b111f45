import type * as v from 'valibot';

import { unlessCorrupt } from '#common/errors';

import { decodeDocument, encodeDocument, openDocument, sealDocument } from './document.js';
import type { Objects } from './objects.js';

/** In format 1, the released versions read these documents too, and know them only in the clear. */
export function sealsDerived({ format, cipher }: Objects): boolean {
  return format === 2 && cipher !== undefined;
}

/**
 * A sealed document has a name of its own. So a mirror's feeder that has no key keeps a clear one
 * beside it, and neither replaces what the other needs.
 */
export function sealedName(key: string): string {
  return key.replace(/\.json$/, '.sealed.json');
}

/** A document that only saves work, so that a damaged one is as good as none. */
export function readDerived<S extends v.GenericSchema>(
  objects: Objects,
  key: string,
  schema: S,
): Promise<v.InferOutput<S> | undefined> {
  const { name, cipher } = placeOf(objects, key);
  return unlessCorrupt(
    objects.store
      .get(name)
      .then((bytes) => bytes && decodeDocument(openDocument(bytes, name, cipher), schema, name)),
  );
}

export function writeDerived(objects: Objects, key: string, body: unknown): Promise<void> {
  const { name, cipher } = placeOf(objects, key);
  return objects.store.put(name, sealDocument(encodeDocument(body), name, cipher));
}

function placeOf(objects: Objects, key: string): { name: string; cipher: Objects['cipher'] } {
  return sealsDerived(objects)
    ? { name: sealedName(key), cipher: objects.cipher }
    : { name: key, cipher: undefined };
}
