import * as v from 'valibot';

import type { WalHorizon } from '#catalog/catalog';
import { unlessCorrupt } from '#common/errors';
import { LSN_PATTERN, formatLsn, parseLsn } from '#postgres/lsn';

import { Count, decodeDocument, encodeDocument, openDocument, sealDocument } from './document.js';
import { CATALOG_PREFIX } from './layout.js';
import type { Objects } from './objects.js';

const NAME = /^wal-horizon\.(\d+)\.json$/;

const HorizonSchema = v.array(
  v.tuple([Count, v.pipe(v.string(), v.regex(LSN_PATTERN), v.transform(parseLsn))]),
);

function keyOf(revision: number): string {
  return `${CATALOG_PREFIX}wal-horizon.${revision}.json`;
}

/** Newest first. */
function revisionsIn(names: readonly string[]): number[] {
  return names
    .flatMap((name) => NAME.exec(name)?.[1] ?? [])
    .map(Number)
    .sort((a, b) => b - a);
}

/** `names` is a listing of the catalog. A damaged horizon is none, which keeps all WAL. */
export async function readHorizon(objects: Objects, names: readonly string[]): Promise<WalHorizon> {
  const [latest] = revisionsIn(names);
  if (latest === undefined) return new Map();

  const key = keyOf(latest);
  const bytes = await objects.store.get(key);
  if (!bytes) {
    const now = await objects.store.children(CATALOG_PREFIX);
    return revisionsIn(now)[0] === latest ? new Map() : readHorizon(objects, now);
  }

  const decode = async (): Promise<WalHorizon> =>
    new Map(decodeDocument(openDocument(bytes, key, objects.cipher), HorizonSchema, key));
  return (await unlessCorrupt(decode())) ?? new Map();
}

/** The caller holds the removal lease. */
export async function writeHorizon({ store, cipher }: Objects, horizon: WalHorizon): Promise<void> {
  const earlier = revisionsIn(await store.children(CATALOG_PREFIX));
  const key = keyOf((earlier[0] ?? 0) + 1);
  const document = encodeDocument(
    [...horizon].map(([timeline, lsn]) => [timeline, formatLsn(lsn)]),
  );
  if (await store.create(key, sealDocument(document, key, cipher))) {
    await store.delete(earlier.map(keyOf));
  }
}
