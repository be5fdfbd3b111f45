import * as v from 'valibot';

import type { WalHorizon } from '#catalog/catalog';
import { unlessCorrupt } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';

import {
  Count,
  StoredLsn,
  decodeDocument,
  encodeDocument,
  openDocument,
  sealDocument,
} from '../document.js';
import { CATALOG_PREFIX, revisionsOf } from '../layout.js';
import { createExclusively } from '../leases/create-exclusively.js';
import type { Objects } from '../objects.js';
import { listCatalogNames } from './catalog-listing.js';

const HorizonSchema = v.array(v.tuple([Count, StoredLsn]));

function keyOf(revision: number): string {
  return `${CATALOG_PREFIX}wal-horizon.${revision}.json`;
}

/** `names` is a listing of the catalog. A damaged horizon is none, which keeps all WAL. */
export async function readHorizon(objects: Objects, names: readonly string[]): Promise<WalHorizon> {
  const [latest] = revisionsOf('wal-horizon', names);
  if (latest === undefined) return new Map();

  const key = keyOf(latest);
  const bytes = await objects.store.get(key);
  if (!bytes) {
    const now = await listCatalogNames(objects.store, 'wal-horizon.');
    return revisionsOf('wal-horizon', now)[0] === latest ? new Map() : readHorizon(objects, now);
  }

  const decode = async (): Promise<WalHorizon> =>
    new Map(decodeDocument(openDocument(bytes, key, objects.cipher), HorizonSchema, key));
  return (await unlessCorrupt(decode())) ?? new Map();
}

/** The caller holds the removal lease. */
export async function writeHorizon({ store, cipher }: Objects, horizon: WalHorizon): Promise<void> {
  const earlier = revisionsOf('wal-horizon', await listCatalogNames(store, 'wal-horizon.'));
  const key = keyOf((earlier[0] ?? 0) + 1);
  const document = encodeDocument(
    [...horizon].map(([timeline, lsn]) => [timeline, formatLsn(lsn)]),
  );
  if (await createExclusively(store, key, sealDocument(document, key, cipher))) {
    await store.delete(earlier.map(keyOf));
  }
}
