import { isDeepStrictEqual } from 'node:util';

import * as v from 'valibot';

import { EMPTY_JOURNAL, type Journal } from '#catalog/journal';
import { unlessCorrupt } from '#common/errors';

import { decodeDocument, openDocument, sealDocument } from '../document.js';
import { CATALOG_PREFIX, revisionsOf } from '../layout.js';
import { createExclusively } from '../leases/create-exclusively.js';
import type { Objects } from '../objects.js';
import { listCatalogNames } from './catalog-listing.js';
import { decodeJournal, encodeJournal } from './journal-format.js';

const SET_ASIDE_NAME = /^journal\.(\d+)\.damaged$/;

/** What the revisions in a listing come to. */
interface Reading {
  readonly journal: Journal;
  /** The damaged revisions that are newer than the one that was read, each with its bytes. */
  readonly passedOver: ReadonlyMap<number, Buffer>;
}

/**
 * The journal. A change is a new revision that only one writer can create.
 *
 * The revision before stands in for a damaged one, whose last change is then lost. Before a new
 * revision replaces a damaged one, that is set aside under a name that no update removes, so the
 * loss stays known until `forgetDamage`.
 */
export class JournalStore {
  private known: { key: string; journal: Journal } | undefined;

  constructor(private readonly objects: Objects) {}

  /** `names` is a listing of the catalog. */
  async read(names: readonly string[]): Promise<Journal> {
    return (await this.readLatest(names)).journal;
  }

  /** `change` returns nothing once the journal has what it wants, which ends the attempts. */
  async update(change: (journal: Journal) => Partial<Journal> | undefined): Promise<void> {
    const { store, cipher } = this.objects;
    for (;;) {
      const names = await listCatalogNames(store, 'journal.');
      const { journal, passedOver } = await this.readLatest(names);
      const changed = change(journal);
      if (!changed) return;
      const document = encodeJournal({ ...journal, ...changed });
      if (passedOver.size === 0 && isSameDocument(document, encodeJournal(journal))) return;

      for (const [revision, bytes] of passedOver) await store.create(setAsideKey(revision), bytes);
      const [latest = 0, ...older] = revisionsOf('journal', names);
      const key = keyOf(latest + 1);
      if (!(await createExclusively(store, key, sealDocument(document, key, cipher)))) continue;

      // The number is also free when later writers have removed that revision.
      if (revisionsOf('journal', await listCatalogNames(store, 'journal.'))[0] !== latest + 1) {
        continue;
      }
      return store.delete(older.map(keyOf));
    }
  }

  /** Sets damaged revisions aside, unless an update has. Returns when the last of these was. */
  async setAside(revisions: readonly number[]): Promise<number> {
    await this.update(() => ({}));
    const found = await Promise.all(
      revisions.map((revision) => this.objects.store.stat(setAsideKey(revision))),
    );
    return Math.max(...found.map((info) => info?.modifiedAt ?? Infinity));
  }

  /** Removes revisions that have been set aside. */
  forgetDamage(revisions: readonly number[]): Promise<void> {
    return this.objects.store.delete(revisions.map(setAsideKey));
  }

  private async readLatest(names: readonly string[]): Promise<Reading> {
    const { store, cipher, isSealed } = this.objects;
    const passedOver = new Map<number, Buffer>();
    const reading = (journal: Journal): Reading => {
      const setAside = names.flatMap((name) => SET_ASIDE_NAME.exec(name)?.[1] ?? []).map(Number);
      const damaged = [...new Set([...setAside, ...passedOver.keys()])].sort((a, b) => a - b);
      return { journal: { ...journal, damaged }, passedOver };
    };

    // Without the passphrase no revision can be read, and that is no damage.
    for (const revision of isSealed ? [] : revisionsOf('journal', names)) {
      const key = keyOf(revision);
      if (this.known?.key === key) return reading(this.known.journal);

      const bytes = await store.get(key);
      const now = bytes ? names : await listCatalogNames(store, 'journal.');
      if (revisionsOf('journal', now)[0] !== revisionsOf('journal', names)[0]) {
        return this.readLatest(now);
      }
      if (!bytes) continue;

      const decode = async (): Promise<Journal> =>
        decodeJournal(openDocument(bytes, key, cipher), key);
      const journal = await unlessCorrupt(decode());
      if (journal) return reading((this.known = { key, journal }).journal);
      passedOver.set(revision, bytes);
    }
    return reading(EMPTY_JOURNAL);
  }
}

/** The order of fields differs between what has been read and what is new. */
function isSameDocument(a: Buffer, b: Buffer): boolean {
  const bodyOf = (bytes: Buffer): unknown => decodeDocument(bytes, v.unknown(), 'journal');
  return isDeepStrictEqual(bodyOf(a), bodyOf(b));
}

function keyOf(revision: number): string {
  return `${CATALOG_PREFIX}journal.${revision}.json`;
}

export function setAsideKey(revision: number): string {
  return `${CATALOG_PREFIX}journal.${revision}.damaged`;
}
