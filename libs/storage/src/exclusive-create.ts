import { randomBytes, randomUUID } from 'node:crypto';

import { PgmusterError, hasCode } from '#common/errors';
import { KIB } from '#common/units';

import { formatLocation, parseLocation } from './location.js';
import type { ObjectStore } from './object-store.js';

/** Refuses a store whose address says that it is only a mirror, for work that only a first repository takes. */
export function assertNotOnlyMirror({ capabilities, location }: ObjectStore): void {
  if (capabilities.createsAtomically) return;

  const path = formatLocation(location);
  throw new PgmusterError('UNSUPPORTED_STORAGE', 'a store with singleWriter can only be a mirror', {
    facts: { path },
    hint: 'Backups and WAL need a store with conditional puts, or a directory. Send them there, and copy them here with "pgmuster mirror". To go on from this mirror, first mirror it into such a place.',
  });
}

/** Refuses a store in which two processes could both create one name. */
export async function assertExclusiveCreate(store: ObjectStore): Promise<void> {
  assertNotOnlyMirror(store);
  const problem = await probeCreate(store);
  if (!problem) return;

  throw new PgmusterError('UNSUPPORTED_STORAGE', problem, {
    facts: { path: formatLocation(store.location) },
    hint: 'Two writers could then undo each other. Use an S3 store that honours If-None-Match, or a file system with hard links.',
  });
}

/** Refuses a new mirror's store unless it has conditional puts, or its address says that it needs none. */
export async function assertFitForMirror(store: ObjectStore): Promise<void> {
  const problem = await probeCreate(store);
  if (!problem) return;

  const path = formatLocation(store.location);
  const offer = `${path}${path.includes('?') ? '&' : '?'}singleWriter=true`;
  const canOffer = store.capabilities.createsAtomically && parseLocation(offer)?.kind === 's3';
  throw new PgmusterError('UNSUPPORTED_STORAGE', problem, {
    facts: { path },
    hint: canOffer
      ? `Such a store can be a mirror that only this repository feeds. Say so in its address: '${offer}'.`
      : 'Use an S3 store whose listings show each write at once, or a file system with hard links.',
  });
}

/** Says what is wrong, if anything. Some stores accept a conditional write and ignore its condition, so only trying tells. */
async function probeCreate(store: ObjectStore): Promise<string | undefined> {
  const key = `.probe-${randomUUID()}`;
  // Large enough to be given the storage class, which the store may refuse.
  const content = randomBytes(128 * KIB);
  try {
    const isExclusive =
      (await store.create(key, content)) && !(await store.create(key, Buffer.alloc(1)));
    if (isExclusive && (await store.get(key))?.equals(content)) return undefined;
    return 'the storage overwrites an object that it is told to keep';
  } catch (error) {
    // If the same put works without its condition, it was the condition that the store refused.
    const mayBeCondition = hasCode(error, 'UNSUPPORTED_STORAGE', 'IO_ERROR') && error.facts.status;
    if (!mayBeCondition) throw error;
    await store.put(key, content);
    return 'the storage refuses conditional puts';
  } finally {
    await store.delete([key]);
  }
}
