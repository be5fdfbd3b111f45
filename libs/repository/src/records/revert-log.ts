import * as v from 'valibot';

import { mapConcurrently } from '#common/concurrency';

import { Count, decodeDocument, encodeDocument, openDocument, sealDocument } from '../document.js';
import { REVERTS_PREFIX } from '../layout.js';
import type { Objects } from '../objects.js';

const RevertRecordSchema = v.object({
  /** As `txid_current()` gives it, with the count of wraparounds. */
  xid: v.pipe(v.string(), v.regex(/^\d+$/)),
  /** Where the server's WAL was just before the commit. */
  timeline: Count,
  lsn: Count,
  parts: v.array(
    v.object({
      /** The transaction that is taken back, the place of its commit, and one of its tables. */
      xid: Count,
      lsn: Count,
      table: Count,
      /** Which of its changes to that table, counted from 0: each range's first, and the one after its last. */
      done: v.array(v.tuple([Count, Count])),
    }),
  ),
  /** For each transaction whose drops are taken back, the keys of the definitions that are made again. */
  drops: v.optional(v.array(v.object({ xid: Count, lsn: Count, made: v.array(v.string()) })), []),
  /** For each table that came back or got columns back: its OID before and now, and the same for its columns' numbers. */
  successors: v.optional(
    v.array(v.object({ was: Count, is: Count, columns: v.array(v.tuple([Count, Count])) })),
    [],
  ),
});

/** What a revert was about to commit. Only the server can say whether it did. */
export type RevertRecord = v.InferOutput<typeof RevertRecordSchema>;

/** The reverts that were made, so that none is made twice. It holds no rows. */
export class RevertLog {
  constructor(private readonly objects: Objects) {}

  /** Those at a WAL position or after it, oldest first. */
  async since(lsn: number): Promise<RevertRecord[]> {
    const { store, cipher } = this.objects;
    const keys = (await store.list(REVERTS_PREFIX)).filter((key) => key >= prefixAt(lsn));
    const records = await mapConcurrently(keys, 8, async (key) => {
      const stored = await store.get(key);
      return stored
        ? [decodeDocument(openDocument(stored, key, cipher), RevertRecordSchema, key)]
        : [];
    });
    return records.flat();
  }

  add(record: RevertRecord): Promise<void> {
    const { store, cipher } = this.objects;
    const key = `${prefixAt(record.lsn)}.${record.timeline}.${record.xid}.json`;
    return store.put(key, sealDocument(encodeDocument(record), key, cipher));
  }

  /** What came before the oldest backup cannot be taken back again. */
  async removeBefore(lsn: number): Promise<void> {
    const { store } = this.objects;
    await store.delete((await store.list(REVERTS_PREFIX)).filter((key) => key < prefixAt(lsn)));
  }
}

function prefixAt(lsn: number): string {
  return REVERTS_PREFIX + lsn.toString(16).toUpperCase().padStart(16, '0');
}
