import { isDeepStrictEqual } from 'node:util';

import { FIRST_GENERATION } from '#catalog/generations';
import { PgmusterError } from '#common/errors';
import { formatLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';

import { keyContext, type Description } from '../description.js';
import { generationsOf } from '../generations.js';
import { BACKUPS_PREFIX, generationPrefix, manifestKey } from '../layout.js';
import { CHUNK_HEADER_SIZE } from '../packs/chunk.js';

/** A chunk's header, whose checksum is of bytes that were sealed with a random nonce. */
const TELLING_BYTES = CHUNK_HEADER_SIZE;
const TRIED_BACKUPS = 8;

export interface Described extends Description {
  readonly store: ObjectStore;
}

export function assertSameCluster(first: Described, second: Described): void {
  // One of the two may not have heard of the latest generations yet.
  const [ours, theirs] = [first, second].map((one) =>
    generationsOf(one).map(({ cluster }) => keyContext(cluster)),
  );
  if (ours!.every((cluster, i) => cluster === (theirs![i] ?? cluster))) return;
  const path = formatLocation(second.store.location);
  throw new PgmusterError('WRONG_CLUSTER', `"${path}" is the repository of another cluster`, {
    facts: {
      path,
      systemIdentifier: String(first.cluster.systemIdentifier),
      repositorySystemIdentifier: String(second.cluster.systemIdentifier),
    },
    hint: 'Each cluster needs a mirror of its own.',
  });
}

/** Whether the objects of one open in the other. After a change of passphrase, only an object that both have tells. */
export async function haveSameKey(first: Described, second: Described): Promise<boolean> {
  if (isDeepStrictEqual(first.encryption, second.encryption)) return true;
  if (!first.encryption || !second.encryption) return false;

  for (const { number } of generationsOf(first).reverse()) {
    const folder = number === FIRST_GENERATION ? '' : generationPrefix(number);
    if (await shareAManifest([first.store, second.store], folder)) return true;
  }
  return false;
}

async function shareAManifest(stores: readonly ObjectStore[], folder: string): Promise<boolean> {
  const [ours, theirs] = await Promise.all(
    stores.map((store) => store.children(folder + BACKUPS_PREFIX)),
  );
  const shared = ours!.filter((id) => theirs!.includes(id));
  for (const id of shared.slice(-TRIED_BACKUPS).reverse()) {
    const [a, b] = await Promise.all(
      stores.map((store) => headOf(store, folder + manifestKey(id, 'manifest'))),
    );
    if (a && b?.equals(a)) return true;
  }
  return false;
}

async function headOf(store: ObjectStore, key: string): Promise<Buffer | undefined> {
  await using reader = await store.openReader(key);
  const head = Buffer.alloc(TELLING_BYTES);
  return (await reader.read(0, head)) === head.length ? head : undefined;
}
