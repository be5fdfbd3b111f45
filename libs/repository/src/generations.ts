import { createHmac } from 'node:crypto';

import { FIRST_GENERATION } from '#catalog/generations';

import { Cipher } from './crypto/cipher.js';
import { keyContext, type ClusterIdentity, type Description } from './description.js';

/** One system identifier's share of a repository. */
export interface Generation {
  readonly number: number;
  readonly cluster: ClusterIdentity;
}

/** Oldest first. */
export function generationsOf({ cluster, generations }: Description): Generation[] {
  return [cluster, ...generations].map((one, i) => ({
    number: FIRST_GENERATION + i,
    cluster: one,
  }));
}

export function generationWith(
  description: Description,
  systemIdentifier: bigint,
): Generation | undefined {
  return generationsOf(description).find(
    ({ cluster }) => cluster.systemIdentifier === systemIdentifier,
  );
}

/**
 * Generations use the same names for their objects, so each later one has a key of its own, which
 * follows from the repository's. That also ties its entry in the description to what it has stored.
 */
export function cipherOfLater(first: Cipher, cluster: ClusterIdentity): Cipher {
  return new Cipher(
    createHmac('sha256', first.key)
      .update(`generation ${keyContext(cluster)}`)
      .digest(),
  );
}
