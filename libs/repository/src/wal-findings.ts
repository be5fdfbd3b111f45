import * as v from 'valibot';

import { unlessCorrupt } from '#common/errors';
import type { ObjectStore } from '#storage/object-store';

import { Count, decodeDocument, encodeDocument } from './document.js';

const KEY = 'wal-findings.json';

const FindingsSchema = v.object({
  /** For each timeline, the runs of segment numbers that validation has read. */
  read: v.record(v.string(), v.array(v.object({ first: Count, last: Count }))),
  damaged: v.array(v.string()),
});

/** What validation has learnt of the stored WAL. Losing it costs only reading the WAL again. */
export type WalFindings = v.InferOutput<typeof FindingsSchema>;

export async function readWalFindings(store: ObjectStore): Promise<WalFindings> {
  const read = async (): Promise<WalFindings | undefined> => {
    const bytes = await store.get(KEY);
    return bytes && decodeDocument(bytes, FindingsSchema, KEY);
  };
  return (await unlessCorrupt(read())) ?? { read: {}, damaged: [] };
}

export function writeWalFindings(store: ObjectStore, findings: WalFindings): Promise<void> {
  return store.put(KEY, encodeDocument(findings));
}
