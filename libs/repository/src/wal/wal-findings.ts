import * as v from 'valibot';

import type { ObjectStore } from '#storage/object-store';

import { readDerived, writeDerived } from '../derived.js';
import { Count } from '../document.js';

/** The first release writes the first too, and does not look for wal_level = minimal in what it reads. */
const SHARED_KEY = 'wal-findings.json';
const OWN_KEY = 'wal-read.json';

const FindingsSchema = v.object({
  /** For each timeline, the runs of segment numbers that validation has read. */
  read: v.record(v.string(), v.array(v.object({ first: Count, last: Count }))),
  damaged: v.array(v.string()),
});

/** What validation has learnt of the stored WAL. Losing it costs only reading the WAL again. */
export type WalFindings = v.InferOutput<typeof FindingsSchema>;

async function readDocument(store: ObjectStore, key: string): Promise<WalFindings> {
  return (await readDerived(store, key, FindingsSchema)) ?? { read: {}, damaged: [] };
}

export async function readDamagedSegments(store: ObjectStore): Promise<string[]> {
  return (await readDocument(store, SHARED_KEY)).damaged;
}

export async function readValidatedRuns(store: ObjectStore): Promise<WalFindings['read']> {
  return (await readDocument(store, SHARED_KEY)).read;
}

export async function readWalFindings(store: ObjectStore): Promise<WalFindings> {
  const [shared, own] = await Promise.all([
    readDocument(store, SHARED_KEY),
    readDocument(store, OWN_KEY),
  ]);
  // What was damaged is known from the first alone, so without it nothing counts as read.
  return { read: Object.keys(shared.read).length > 0 ? own.read : {}, damaged: shared.damaged };
}

export async function writeWalFindings(store: ObjectStore, findings: WalFindings): Promise<void> {
  for (const key of [SHARED_KEY, OWN_KEY]) await writeDerived(store, key, findings);
}
