import { setTimeout as sleep } from 'node:timers/promises';

import { hasCode } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';
import type { ObjectStore } from '#storage/object-store';

import { Leases, type Lease } from './leases.js';

/** Longer than the lease of a writer that has died on another host. */
const PATIENCE = 2 * MINUTE;

/**
 * Creates an object for which writers race with different contents, such as a record's next
 * revision. A store without conditional puts cannot pick the winner among processes, so there the
 * writer first takes a lease on the name. That needs only listings which show every finished write.
 */
export async function createExclusively(
  store: ObjectStore,
  key: string,
  data: Uint8Array,
): Promise<boolean> {
  if (store.capabilities.createsAtomically) return store.create(key, data);

  await using _lease = await leaseOn(store, key);
  return await store.create(key, data);
}

async function leaseOn(store: ObjectStore, key: string): Promise<Lease> {
  for (const since = Date.now(); ; await sleep(Math.random() * SECOND)) {
    try {
      return await new Leases(store).acquire({ operation: `write of "${key}"`, exclusive: key });
    } catch (error) {
      if (!hasCode(error, 'LOCKED') || Date.now() - since > PATIENCE) throw error;
    }
  }
}
