import * as v from 'valibot';

import { EMPTY_JOURNAL, SIGHTING_KINDS, type Journal } from '#catalog/journal';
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
import type { Objects } from '../objects.js';
import { listCatalogNames } from './catalog-listing.js';

/** Only the latest ones decide anything. */
const MAX_SIGHTINGS = 200;

const PLACE = { host: v.string(), pgdata: v.string() };

const JournalSchema = v.object({
  sightings: v.array(
    v.object({
      ...PLACE,
      kind: v.picklist(SIGHTING_KINDS),
      timeline: Count,
      landing: v.nullable(v.object({ from: StoredLsn, to: v.nullable(StoredLsn) })),
      known: Count,
      marks: v.array(v.tuple([Count, StoredLsn])),
      at: v.number(),
    }),
  ),
  sources: v.array(v.object({ ...PLACE, walLink: v.nullable(v.string()), standby: v.boolean() })),
  unlogged: v.array(v.pipe(v.string(), v.regex(/^[0-9A-F]{24}$/))),
});

/** The journal. A change is a new revision that only one writer can create. */
export class JournalStore {
  private known: { key: string; journal: Journal } | undefined;

  constructor(private readonly objects: Objects) {}

  /** `names` is a listing of the catalog. The revision before stands in for a damaged one. */
  async read(names: readonly string[]): Promise<Journal> {
    const { store, cipher } = this.objects;
    for (const key of revisionsOf('journal', names).map(keyOf)) {
      if (this.known?.key === key) return this.known.journal;

      const decode = async (bytes: Buffer): Promise<Journal> =>
        decodeDocument(openDocument(bytes, key, cipher), JournalSchema, key);
      const bytes = await store.get(key);
      const now = bytes ? names : await listCatalogNames(store, 'journal.');
      if (revisionsOf('journal', now)[0] !== revisionsOf('journal', names)[0]) {
        return this.read(now);
      }

      const journal = bytes && (await unlessCorrupt(decode(bytes)));
      if (journal) return (this.known = { key, journal }).journal;
    }
    return EMPTY_JOURNAL;
  }

  /** `change` returns nothing once the journal has what it wants, which ends the attempts. */
  async update(change: (journal: Journal) => Partial<Journal> | undefined): Promise<void> {
    const { store, cipher } = this.objects;
    for (;;) {
      const names = await listCatalogNames(store, 'journal.');
      const before = await this.read(names);
      const changed = change(before);
      if (!changed) return;

      const { sightings, ...rest } = { ...before, ...changed };
      const text = JSON.stringify(
        { ...rest, sightings: sightings.slice(-MAX_SIGHTINGS) },
        (_, value: unknown) => (typeof value === 'bigint' ? formatLsn(value) : value),
      );
      const [latest = 0, ...older] = revisionsOf('journal', names);
      const key = keyOf(latest + 1);
      const document = sealDocument(encodeDocument(JSON.parse(text)), key, cipher);
      if (!(await store.create(key, document))) continue;

      // The number is also free when later writers have removed that revision.
      if (revisionsOf('journal', await listCatalogNames(store, 'journal.'))[0] !== latest + 1) {
        continue;
      }
      return store.delete(older.map(keyOf));
    }
  }
}

function keyOf(revision: number): string {
  return `${CATALOG_PREFIX}journal.${revision}.json`;
}
