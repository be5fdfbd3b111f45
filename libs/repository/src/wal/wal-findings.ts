import * as v from 'valibot';

import { readDerived, sealsDerived, writeDerived } from '../derived.js';
import { readDescription } from '../description.js';
import { Count } from '../document.js';
import { SHARED_WAL_FINDINGS_KEY, WAL_FINDINGS_KEY } from '../layout.js';
import { inFormat, type Objects } from '../objects.js';

const FindingsSchema = v.object({
  /** For each timeline, the runs of segment numbers that validation has read. */
  read: v.record(v.string(), v.array(v.object({ first: Count, last: Count }))),
  damaged: v.array(v.string()),
});

/** What validation has learnt of the stored WAL. Losing it costs only reading the WAL again. */
export type WalFindings = v.InferOutput<typeof FindingsSchema>;

const NONE: WalFindings = { read: {}, damaged: [] };

/** Whoever opened the repository before its upgrade must still hear of damage, and be heard. */
async function isUpgradedSince({ format, store }: Objects): Promise<boolean> {
  return format !== 2 && (await readDescription(store))?.format === 2;
}

/** The one document that every validation writes, whatever its version. */
async function readMain(objects: Objects): Promise<WalFindings> {
  const key = objects.format === 2 ? WAL_FINDINGS_KEY : SHARED_WAL_FINDINGS_KEY;
  const found = await readDerived(objects, key, FindingsSchema);
  if (found) return found;
  if (await isUpgradedSince(objects)) return readMain(inFormat(objects, 2));
  if (!sealsDerived(objects)) return NONE;

  // A mirror that was upgraded without its key has only clear findings. Their bad news is believed.
  const clear = await readDerived(inFormat(objects, 1), key, FindingsSchema);
  return { read: {}, damaged: clear?.damaged ?? [] };
}

export async function readDamagedSegments(objects: Objects): Promise<string[]> {
  return (await readMain(objects)).damaged;
}

export async function readValidatedRuns(objects: Objects): Promise<WalFindings['read']> {
  return (await readMain(objects)).read;
}

export async function readWalFindings(objects: Objects): Promise<WalFindings> {
  if (objects.format === 2) return readMain(objects);

  // Version 0.1.0 does not look for wal_level = minimal in what it reads, so only the twin's runs count.
  const [shared, own = NONE] = await Promise.all([
    readMain(objects),
    readDerived(objects, WAL_FINDINGS_KEY, FindingsSchema),
  ]);
  // What was damaged is known from the first alone, so without it nothing counts as read.
  return { read: Object.keys(shared.read).length > 0 ? own.read : {}, damaged: shared.damaged };
}

export async function writeWalFindings(objects: Objects, findings: WalFindings): Promise<void> {
  if (objects.format === 2) return writeDerived(objects, WAL_FINDINGS_KEY, findings);

  for (const key of [SHARED_WAL_FINDINGS_KEY, WAL_FINDINGS_KEY]) {
    await writeDerived(objects, key, findings);
  }
  if (findings.damaged.length > 0 && (await isUpgradedSince(objects))) {
    await writeWalFindings(inFormat(objects, 2), findings);
  }
}
