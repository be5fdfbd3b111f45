import type { ObjectStore } from '#storage/object-store';

import { Leases } from './leases.js';
import { waitingForTurn } from './wait-turn.js';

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

  const request = { operation: `write of "${key}"`, exclusive: key };
  await using _lease = await waitingForTurn(() => new Leases(store).acquire(request));
  return await store.create(key, data);
}
