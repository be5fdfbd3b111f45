import * as v from 'valibot';

import { unlessCorrupt } from '#common/errors';

import { parseStored } from '../document.js';
import { SUMMARY_KEY } from '../layout.js';
import type { Objects } from '../objects.js';
import { decodeWalObject, encodeWalObject } from '../wal/wal-object.js';

/** A record's name in the catalog, its tag in a listing if one has shown it, and its document. */
const EntriesSchema = v.array(v.tuple([v.string(), v.nullable(v.string()), v.string()]));

export type SummaryEntry = v.InferOutput<typeof EntriesSchema>[number];

/** Copies of the records in one object. Only a listing says which of them count, so any summary will do, or none. */
export async function readSummary({ store, cipher }: Objects): Promise<SummaryEntry[]> {
  const read = async (): Promise<SummaryEntry[] | undefined> => {
    const object = await store.get(SUMMARY_KEY);
    const file = object && decodeWalObject(object, 'summary', { key: SUMMARY_KEY, cipher });
    return file && parseStored(file.bytes.toString(), EntriesSchema, SUMMARY_KEY);
  };
  return (await unlessCorrupt(read())) ?? [];
}

export function writeSummary(
  { store, cipher }: Objects,
  entries: readonly SummaryEntry[],
): Promise<void> {
  const file = {
    name: 'summary',
    bytes: Buffer.from(JSON.stringify(entries)),
    writtenAt: Date.now(),
  };
  return store.put(SUMMARY_KEY, encodeWalObject(file, { key: SUMMARY_KEY, cipher }, true));
}
