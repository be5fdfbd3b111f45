import { randomBytes } from 'node:crypto';

import { orderNeedsHistories } from '#catalog/backup-order';
import {
  hasWalRange,
  type BackupMode,
  type BackupRecord,
  type BackupStatus,
} from '#catalog/backup-record';
import { Catalog } from '#catalog/catalog';
import { mapConcurrently } from '#common/concurrency';
import { hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { SECOND } from '#common/units';
import type { ObjectStore } from '#storage/object-store';

import { listCatalog, type CatalogListing } from './catalog-listing.js';
import { readHorizon } from './horizon-store.js';
import type { JournalStore } from './journal-store.js';
import { CATALOG_PREFIX, recordKey } from '../layout.js';
import { createExclusively } from '../leases/create-exclusively.js';
import type { Objects } from '../objects.js';
import { openRecord, readOutline, sealRecord } from './outline.js';
import { BLANK_RECORD, decodeRecord, encodeRecord } from './record-format.js';
import type { WalStore } from '../wal/wal-store.js';
import { readRecordCache, writeRecordCache, type CachedRecord } from './record-cache.js';

export type RecordChange = Partial<Omit<BackupRecord, 'id' | 'revision'>>;

type Beginning = RecordChange & { mode: BackupMode; startedAt: number; compressed: boolean };

/** So many records may be read one by one before the record cache is written anew. */
const MAX_UNCACHED = 8;
/** How many backups that await their end or their validation are watched for changes. */
const WATCHED = 20;
const MOMENTS = 5 * SECOND;

const RECORD_NAME = /^(\d{8}T\d{6}Z-[0-9a-f]{6})\.(\d+)\.json$/;

/**
 * The backup records. A change is a new revision that only one writer can create, so a writer that
 * was frozen, and has lost its lease meanwhile, cannot overwrite what its successor decided.
 */
export class Records {
  private readonly store: ObjectStore;
  /** Listings and records are then remembered, where they would else be read again. */
  private readonly savesRequests: boolean;

  /** By name. A revision never changes, and in a bucket each costs a request. */
  private readonly known = new Map<string, { record: BackupRecord; tag: string | null }>();
  private listing: CatalogListing | undefined;
  private cache: Promise<Map<string, CachedRecord>> | undefined;
  private mustSaveCache = false;
  /** When this process wrote each record. */
  private readonly writtenAt = new Map<string, number>();

  /** Set by a reader that finds changes out with `haveChanged`. */
  keepsListing = false;
  /** Set by a reader that has mirrors to fall back on: a CORRUPT backup then awaits validation again. */
  doubtsVerdicts = false;

  constructor(
    private readonly objects: Objects,
    private readonly journal: JournalStore,
    private readonly wal: WalStore,
  ) {
    this.store = objects.store;
    this.savesRequests = this.store.capabilities.hasCostlyRequests;
    if (!this.savesRequests || objects.isSealed) this.cache = Promise.resolve(new Map());
  }

  async load(): Promise<Catalog> {
    if (this.keepsListing && this.listing) return this.catalogOf(this.listing);
    const [listing] = await Promise.all([listCatalog(this.store), this.cached()]);
    return this.catalogOf((this.listing = listing));
  }

  /** As last loaded from a bucket, with this process's changes. Not for a look that follows an announcement. */
  recent(): Promise<Catalog> {
    return this.savesRequests && this.listing ? this.catalogOf(this.listing) : this.load();
  }

  /** Starts from what another opening of the same repository has loaded. */
  adopt({ listing, cache, known }: Records, { withListing = true } = {}): void {
    this.listing = withListing && listing ? new Map(listing) : undefined;
    this.cache = cache;
    for (const [name, entry] of known) this.known.set(name, entry);
  }

  /**
   * One short listing: of the unfinished and the newest records, the journal, the horizon and the
   * record cache, which whoever changes an older record writes anew.
   */
  async haveChanged(): Promise<boolean> {
    const { listing } = this;
    if (!listing) return true;
    const { backups } = await this.recent();
    const open = backups.filter(({ status }) => status === 'RUNNING' || status === 'DONE');
    const ids = (some: readonly BackupRecord[]): string[] => some.map(({ id }) => id).sort();
    const from = [...ids(open).slice(-WATCHED), ...ids(backups).slice(-1)].sort()[0] ?? '';

    const now = await listCatalog(this.store, '', from || undefined);
    const before = [...listing].filter(([name]) => name > from);
    if (now.size === before.length && before.every(([name, tag]) => now.get(name) === tag)) {
      return false;
    }
    this.listing = undefined;
    return true;
  }

  distrustCache(): void {
    this.cache = Promise.resolve(new Map());
    this.known.clear();
  }

  /** Has `saveCache` write the record cache even if it is up to date, as a sign for `haveChanged`. */
  touch(): void {
    this.mustSaveCache = true;
  }

  /** For the end of an operation. One that has written nothing leaves the record cache alone too. */
  async saveCache(): Promise<void> {
    if (!this.savesRequests || !this.listing || this.objects.isSealed) return;
    if (this.writtenAt.size === 0 && !this.mustSaveCache) return;

    const cache = await this.cached();
    const entries = latestOf(this.listing).flatMap(([id, revision]): CachedRecord[] => {
      const name = nameOf(id, revision);
      const entry = this.known.get(name);
      return entry ? [[name, entry.tag, encodeRecord(entry.record).toString()]] : [];
    });
    const lacking = entries.filter(([name]) => !cache.has(name)).length;
    if (this.mustSaveCache || lacking >= MAX_UNCACHED) {
      await writeRecordCache(this.objects, entries);
    }
  }

  private cached(): Promise<Map<string, CachedRecord>> {
    return (this.cache ??= readRecordCache(this.objects).then(
      (entries) => new Map(entries.map((entry) => [entry[0], entry])),
      // Without it the records are read, and a store that is in trouble says so there.
      () => new Map(),
    ));
  }

  private async catalogOf(listing: CatalogListing): Promise<Catalog> {
    const names = [...listing.keys()];
    const entries = latestOf(listing);
    const [found, horizon, journal] = await Promise.all([
      mapConcurrently(entries, 32, ([id, revision]) =>
        this.read(id, revision, listing.get(nameOf(id, revision))!),
      ),
      readHorizon(this.objects, names),
      this.journal.read(names),
    ]);
    const backups = found
      .filter((record) => typeof record === 'object')
      .map((record): BackupRecord =>
        this.doubtsVerdicts && record.status === 'CORRUPT' && hasWalRange(record)
          ? { ...record, status: 'DONE' }
          : record,
      );
    return new Catalog(
      backups,
      entries.filter((_, i) => found[i] === 'unreadable').map(([id]) => id),
      horizon,
      journal,
      orderNeedsHistories(backups) ? await this.wal.histories() : undefined,
    );
  }

  /** Writes the first revision of a RUNNING backup. */
  async begin(fields: Beginning): Promise<BackupRecord> {
    const second = formatIsoTime((fields.combined ?? fields).startedAt).replace(/[-:]|\.\d+/g, '');
    const record: BackupRecord = {
      id: `${second}-${randomBytes(3).toString('hex')}`,
      revision: 1,
      ...BLANK_RECORD,
      ...fields,
    };

    return (await this.place(record)) ? record : this.begin(fields);
  }

  /** Writes a record whose id is new here. False when that revision is taken. */
  place(record: BackupRecord): Promise<boolean> {
    // After a clock has gone back it sorts among the old ones, where nobody looks for news.
    if (
      this.listing &&
      latestOf(this.listing).some(([id]) => id.slice(0, 16) > record.id.slice(0, 16))
    ) {
      this.touch();
    }
    return this.create(record);
  }

  /** Makes a failed backup a RUNNING one, which keeps nothing of it but its id. */
  beginAgain(failed: BackupRecord, fields: Beginning): Promise<BackupRecord | undefined> {
    return this.revise(failed, { ...BLANK_RECORD, ...fields });
  }

  /** Applies `change` if `record` is still the latest revision. */
  async revise(record: BackupRecord, change: RecordChange): Promise<BackupRecord | undefined> {
    const next = { ...record, ...change, revision: record.revision + 1 };
    if (!(await this.create(next))) return undefined;
    if (record.status !== 'RUNNING' && record.status !== 'DONE') this.touch();

    // Nobody has taken a running backup over, deleted and purged it within moments of its last change.
    const age = Date.now() - (this.writtenAt.get(nameOf(record.id, record.revision)) ?? 0);
    if (this.savesRequests && record.status === 'RUNNING' && age < MOMENTS) return next;

    // The number is also free when the backup has been purged.
    if (await this.store.stat(recordKey(record.id, record.revision))) return next;
    await this.store.delete([recordKey(next.id, next.revision)]);
    this.listing = undefined;
    return undefined;
  }

  /** Applies `change` to the latest revision, if its status is one of `from`. */
  async transition(
    record: BackupRecord,
    from: readonly BackupStatus[],
    change: RecordChange,
  ): Promise<BackupRecord | undefined> {
    let current: BackupRecord | undefined = record;
    while (current && from.includes(current.status)) {
      const next = await this.revise(current, change);
      if (next) return next;
      current = (await this.load()).get(record.id);
    }
    return undefined;
  }

  /** Removes every revision, the latest last, so that an interruption revives no older status. */
  async erase(record: BackupRecord): Promise<void> {
    for (let revision = 1; revision <= record.revision; revision++) {
      await this.store.delete([recordKey(record.id, revision)]);
      this.listing?.delete(nameOf(record.id, revision));
    }
    this.touch();
  }

  private async create(record: BackupRecord): Promise<boolean> {
    const key = recordKey(record.id, record.revision);
    if (!(await createExclusively(this.store, key, sealRecord(record, key, this.objects.cipher)))) {
      this.listing = undefined;
      return false;
    }

    const name = nameOf(record.id, record.revision);
    this.writtenAt.set(name, Date.now());
    if (this.savesRequests) {
      this.listing?.set(name, null);
      this.known.set(name, { record: decodeRecord(encodeRecord(record), key), tag: null });
    }
    return true;
  }

  /** When the latest revision is damaged, an earlier one stands in for it as CORRUPT. */
  private async read(
    id: string,
    latest: number,
    tag: string | null,
  ): Promise<BackupRecord | 'unreadable' | undefined> {
    const name = nameOf(id, latest);
    const known = this.known.get(name) ?? fromCache((await this.cached()).get(name));
    if (known && (known.tag ?? tag) === (tag ?? known.tag)) {
      this.known.set(name, { record: known.record, tag: tag ?? known.tag });
      return known.record;
    }
    this.known.delete(name);
    (await this.cached()).delete(name);

    for (let revision = latest; revision >= 1; revision--) {
      const key = recordKey(id, revision);
      const bytes = await this.store.get(key);
      if (!bytes) return revision === latest ? undefined : 'unreadable';

      try {
        const { cipher, isSealed } = this.objects;
        const record = isSealed
          ? readOutline(bytes, key, id, revision)
          : openRecord(bytes, key, cipher);
        if (record.id !== id || record.revision !== revision) continue;
        if (revision === latest) {
          this.known.set(name, { record, tag });
          return record;
        }

        const problem = `"${recordKey(id, latest)}" is damaged`;
        return { ...record, revision: latest, status: 'CORRUPT', problem };
      } catch (error) {
        if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      }
    }
    return 'unreadable';
  }
}

function nameOf(id: string, revision: number): string {
  return recordKey(id, revision).slice(CATALOG_PREFIX.length);
}

/** Each backup's id with its highest revision. */
export function latestOf(listing: CatalogListing): Array<[string, number]> {
  const latest = new Map<string, number>();
  for (const name of listing.keys()) {
    const [, id, revision] = RECORD_NAME.exec(name) ?? [];
    if (id) latest.set(id, Math.max(latest.get(id) ?? 0, Number(revision)));
  }
  return [...latest];
}

function fromCache(
  entry: CachedRecord | undefined,
): { record: BackupRecord; tag: string | null } | undefined {
  if (!entry) return undefined;
  const [name, tag, text] = entry;
  try {
    const record = decodeRecord(Buffer.from(text), name);
    return nameOf(record.id, record.revision) === name ? { record, tag } : undefined;
  } catch {
    return undefined;
  }
}
