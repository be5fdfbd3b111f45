import { randomBytes } from 'node:crypto';

import type { BackupMode, BackupRecord, BackupStatus } from '#catalog/backup-record';
import { Catalog } from '#catalog/catalog';
import { mapConcurrently } from '#common/concurrency';
import { hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import type { ObjectStore } from '#storage/object-store';

import { openDocument, sealDocument } from './document.js';
import { readHorizon } from './horizon-store.js';
import { CATALOG_PREFIX, recordKey } from './layout.js';
import type { Objects } from './objects.js';
import { decodeRecord, encodeRecord } from './record-format.js';

export type RecordChange = Partial<Omit<BackupRecord, 'id' | 'revision'>>;

const RECORD_NAME = /^(\d{8}T\d{6}Z-[0-9a-f]{6})\.(\d+)\.json$/;

/**
 * The backup records. A change is a new revision that only one writer can create, so a writer that
 * was frozen, and has lost its lease meanwhile, cannot overwrite what its successor decided.
 */
export class Records {
  private readonly store: ObjectStore;

  /** A revision never changes, and in a bucket each costs a request. */
  private readonly known = new Map<string, BackupRecord>();

  constructor(private readonly objects: Objects) {
    this.store = objects.store;
  }

  async load(): Promise<Catalog> {
    const latest = new Map<string, number>();
    const names = await this.store.children(CATALOG_PREFIX);
    for (const name of names) {
      const [, id, revision] = RECORD_NAME.exec(name) ?? [];
      if (id) latest.set(id, Math.max(latest.get(id) ?? 0, Number(revision)));
    }

    const entries = [...latest];
    const found = await mapConcurrently(entries, 16, ([id, revision]) => this.read(id, revision));
    return new Catalog(
      found.filter((record) => typeof record === 'object'),
      entries.filter((_, i) => found[i] === 'unreadable').map(([id]) => id),
      await readHorizon(this.objects, names),
    );
  }

  /** Writes the first revision of a RUNNING backup. */
  async begin(
    fields: RecordChange & { mode: BackupMode; startedAt: number; compressed: boolean },
  ): Promise<BackupRecord> {
    const second = formatIsoTime((fields.combined ?? fields).startedAt).replace(/[-:]|\.\d+/g, '');
    const record: BackupRecord = {
      id: `${second}-${randomBytes(3).toString('hex')}`,
      revision: 1,
      status: 'RUNNING',
      parentId: null,
      endedAt: null,
      combined: null,
      wal: null,
      content: null,
      recovery: null,
      logs: null,
      fullOnError: false,
      sizes: { cluster: 0, readData: 0, readWal: 0, stored: 0 },
      problem: null,
      pin: null,
      requestId: null,
      reservedUntil: null,
      statusBeforeDeletion: null,
      ...fields,
    };

    return (await this.create(record)) ? record : this.begin(fields);
  }

  /** Applies `change` if `record` is still the latest revision. */
  async revise(record: BackupRecord, change: RecordChange): Promise<BackupRecord | undefined> {
    const next = { ...record, ...change, revision: record.revision + 1 };
    if (!(await this.create(next))) return undefined;

    // The number is also free when the backup has been purged.
    if (await this.store.stat(recordKey(record.id, record.revision))) return next;
    await this.store.delete([recordKey(next.id, next.revision)]);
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
    }
  }

  private create(record: BackupRecord): Promise<boolean> {
    const key = recordKey(record.id, record.revision);
    return this.store.create(key, sealDocument(encodeRecord(record), key, this.objects.cipher));
  }

  /** When the latest revision is damaged, an earlier one stands in for it as CORRUPT. */
  private async read(id: string, latest: number): Promise<BackupRecord | 'unreadable' | undefined> {
    const known = this.known.get(id);
    if (known?.revision === latest) return known;

    for (let revision = latest; revision >= 1; revision--) {
      const key = recordKey(id, revision);
      const bytes = await this.store.get(key);
      if (!bytes) return revision === latest ? undefined : 'unreadable';

      try {
        const record = decodeRecord(openDocument(bytes, key, this.objects.cipher), key);
        if (record.id !== id || record.revision !== revision) continue;
        if (revision === latest) {
          this.known.set(id, record);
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
