import { hostname } from 'node:os';

import type { Catalog } from '#catalog/catalog';
import { isSamePlace } from '#catalog/journal';

import { findLivingHistory } from '../../history/find-living.js';
import type { Operation } from '../../operation.js';

/**
 * Whether a directory has taken over from the one that was backed up, as a promoted standby does. It
 * must have been seen as the primary of its timeline, and the repository alone must show that the
 * cluster went on in that timeline. A promoted clone fails the second test, and a copy made with cp the first.
 */
export async function seenAsPrimary(
  op: Operation,
  catalog: Catalog,
  pgdata: string,
  timeline: number | undefined,
): Promise<'never' | 'of another branch' | 'of the living history'> {
  const place = { host: hostname(), pgdata };
  const wasSeen = catalog.journal.sightings.some(
    (one) =>
      (one.kind === 'archiver' || one.kind === 'primary') &&
      one.timeline === timeline &&
      isSamePlace(one, place),
  );
  if (!wasSeen) return 'never';

  const living = await findLivingHistory(op, catalog);
  return living.tip === timeline ? 'of the living history' : 'of another branch';
}
