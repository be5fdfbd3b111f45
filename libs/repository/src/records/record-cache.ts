import * as v from 'valibot';

import { unlessCorrupt } from '#common/errors';

import { parseStored } from '../document.js';
import { RECORD_CACHE_KEY } from '../layout.js';
import type { Objects } from '../objects.js';
import { decodeWalObject, encodeWalObject } from '../wal/wal-object.js';

/** A record's name in the catalog, its tag in a listing if one has shown it, and its document. */
const EntriesSchema = v.array(v.tuple([v.string(), v.nullable(v.string()), v.string()]));

export type CachedRecord = v.InferOutput<typeof EntriesSchema>[number];

/**
 * Copies of the records in one object, which the stored format calls the summary. Only a listing says
 * which of them count, so a stale cache will do, or none.
 */
export async function readRecordCache({ store, cipher }: Objects): Promise<CachedRecord[]> {
  const read = async (): Promise<CachedRecord[] | undefined> => {
    const object = await store.get(RECORD_CACHE_KEY);
    const file = object && decodeWalObject(object, 'summary', { key: RECORD_CACHE_KEY, cipher });
    return file && parseStored(file.bytes.toString(), EntriesSchema, RECORD_CACHE_KEY);
  };
  return (await unlessCorrupt(read())) ?? [];
}

export function writeRecordCache(
  { store, cipher }: Objects,
  entries: readonly CachedRecord[],
): Promise<void> {
  const file = {
    name: 'summary',
    bytes: Buffer.from(JSON.stringify(entries)),
    writtenAt: Date.now(),
  };
  return store.put(
    RECORD_CACHE_KEY,
    encodeWalObject(file, { key: RECORD_CACHE_KEY, cipher }, true),
  );
}
