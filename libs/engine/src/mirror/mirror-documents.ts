import { isDeepStrictEqual } from 'node:util';

import * as v from 'valibot';

import { isSamePlace } from '#catalog/journal';
import { unlessCorrupt } from '#common/errors';
import { reseals } from '#repository/copying/route';
import { sealsDerived, writeDerived } from '#repository/derived';
import { decodeDocument } from '#repository/document';
import { CATALOG_PREFIX, DESCRIPTION_KEYS, INI_NAME, revisionsOf } from '#repository/layout';
import { createExclusively } from '#repository/leases/create-exclusively';
import { inFormat } from '#repository/objects';
import { listCatalogNames } from '#repository/records/catalog-listing';
import { readHorizon, writeHorizon } from '#repository/records/horizon-store';

import type { Pass } from './pass.js';

/**
 * Notes how far the mirror has come. A feeder without the key cannot read a sealed note, and would copy
 * again what the mirror has purged. So if there is such a feeder, its clear note is kept up to date too.
 */
export async function noteProgress({ to }: Pass, key: string, state: unknown): Promise<void> {
  await writeDerived(to, key, state);
  if (sealsDerived(to) && (await to.store.stat(key))) {
    await writeDerived(inFormat(to, 1), key, state);
  }
}

/** What hosts have seen of the cluster. What a restore from the mirror has noted there stays. */
export async function copyJournal(pass: Pass): Promise<void> {
  const { from, to } = pass;
  if (from.isSealed) return copyLatest(pass, 'journal');

  const theirs = await from.journal.read(await listCatalogNames(from.store, 'journal.'));
  await to.journal.update((ours) => {
    const since = theirs.sightings[0]?.at ?? 0;
    const own = ours.sightings.filter(
      (one) => one.at > since && !theirs.sightings.some((other) => isDeepStrictEqual(one, other)),
    );
    const ownNewer = ours.newer.sightings.filter(
      ({ entry }) => !theirs.newer.sightings.some((other) => isDeepStrictEqual(entry, other.entry)),
    );
    return {
      sightings:
        own.length === 0
          ? theirs.sightings
          : [...theirs.sightings, ...own].sort((a, b) => a.at - b.at),
      sources: [
        ...ours.sources.filter((one) => !theirs.sources.some((other) => isSamePlace(one, other))),
        ...theirs.sources,
      ],
      unlogged: [...new Set([...ours.unlogged, ...theirs.unlogged])],
      newer: {
        sightings: [...theirs.newer.sightings, ...ownNewer],
        fields: { ...ours.newer.fields, ...theirs.newer.fields },
      },
    };
  });
}

/** Only into a new mirror, which will lack the WAL that the source has given up. Later it would be a delete. */
export async function copyHorizon(pass: Pass): Promise<void> {
  const { from, to } = pass;
  if (from.isSealed) return copyLatest(pass, 'wal-horizon');
  const horizon = await readHorizon(from, await listCatalogNames(from.store, 'wal-horizon.'));
  if (horizon.size > 0) await writeHorizon(to, horizon);
}

/** Gives a new mirror the source's settings, less its limits and what leads back to it. */
export async function copySettings(pass: Pass): Promise<void> {
  const from = pass.from.root;
  const to = pass.to.root;
  const [first, second] = DESCRIPTION_KEYS;
  const [description, ini] = await Promise.all([to.store.get(first), from.store.get(INI_NAME)]);
  if (description) await to.store.create(second, description);
  if (!ini) return;

  const foreign = reseals(pass) ? /^\s*(keep|backup.path|passphrase)/i : /^\s*(keep|backup.path)/i;
  const lines = ini
    .toString('latin1')
    .split('\n')
    .filter((line) => !foreign.test(line));
  await to.store.create(INI_NAME, Buffer.from(lines.join('\n'), 'latin1'));
}

/** Copies a sealed document as it is. False when it is gone or damaged, or its name is taken. */
export async function copySealed({ from, to }: Pass, key: string): Promise<boolean> {
  const read = async (): Promise<Buffer | undefined> => {
    const bytes = await from.store.get(key);
    if (bytes) decodeDocument(bytes, v.unknown(), key);
    return bytes;
  };
  const bytes = await unlessCorrupt(read());
  return bytes !== undefined && createExclusively(to.store, key, bytes);
}

async function copyLatest(pass: Pass, document: 'journal' | 'wal-horizon'): Promise<void> {
  const keyOf = (revision: number): string => `${CATALOG_PREFIX}${document}.${revision}.json`;
  const [[latest = 0] = [], there = []] = await Promise.all(
    [pass.from, pass.to].map(async ({ store }) =>
      revisionsOf(document, await listCatalogNames(store, `${document}.`)),
    ),
  );
  if (latest > (there[0] ?? 0) && (await copySealed(pass, keyOf(latest)))) {
    await pass.to.store.delete(there.slice(1).map(keyOf));
  }
}
