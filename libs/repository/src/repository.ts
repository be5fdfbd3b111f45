import type { DataBackup } from '#catalog/backup-record';
import { Catalog } from '#catalog/catalog';
import { PgmusterError, explain, hasCode } from '#common/errors';
import { MIB } from '#common/units';
import type { Capabilities, ReadCache } from '#storage/capabilities';
import { assertExclusiveCreate } from '#storage/exclusive-create';
import { formatLocation, type StoreLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';

import type { BackupSource } from './backup-source.js';
import { Cipher } from './crypto/cipher.js';
import { currentPassphrase, readPassphrase } from './crypto/passphrase.js';
import { newCipher, unwrapKey, wrapKey } from './crypto/wrapped-key.js';
import {
  keyContext,
  readDescription,
  replaceDescription,
  writeDescription,
  type ClusterIdentity,
  type Description,
} from './description.js';
import { DESCRIPTION_KEYS, OBJECT_LOCK_KEY, RESERVE_KEY, backupPrefix } from './layout.js';
import { Leases } from './leases/leases.js';
import { ObjectLock } from './object-lock/object-lock.js';
import { hintAtVersions, requireDescription } from './lost-repository.js';
import type { Objects } from './objects.js';
import { loadChainImage, type ChainImage } from './packs/chain-image.js';
import { PackReader } from './packs/pack-reader.js';
import { PageReader } from './packs/page-reader.js';
import { JournalStore } from './records/journal-store.js';
import { Records } from './records/records.js';
import { RevertLog } from './records/revert-log.js';
import { EventIndex } from './wal/event-index.js';
import { StreamStore } from './wal/stream-store.js';
import { WalStore } from './wal/wal-store.js';

const CREATED_KEYS: readonly string[] = [...DESCRIPTION_KEYS, RESERVE_KEY, OBJECT_LOCK_KEY];

/** An open repository as plain data, for a worker thread. */
export interface RepositoryHandle {
  readonly location: StoreLocation;
  readonly cluster: ClusterIdentity;
  readonly key: Uint8Array | undefined;
}

export class Repository implements Objects, BackupSource {
  readonly records: Records;
  readonly journal: JournalStore;
  readonly leases: Leases;
  readonly wal: WalStore;
  readonly stream: StreamStore;
  readonly events: EventIndex;
  readonly reverts: RevertLog;
  readonly objectLock: ObjectLock;
  /** As `open` has read it. */
  description: Description | undefined;

  constructor(
    readonly store: ObjectStore,
    readonly cluster: ClusterIdentity,
    readonly cipher: Cipher | undefined,
    readonly isSealed = false,
  ) {
    this.objectLock = new ObjectLock(store);
    this.leases = new Leases(store);
    this.wal = new WalStore(this, cluster);
    this.stream = new StreamStore(this, cluster.walSegmentSize);
    this.events = new EventIndex(this, cluster.walSegmentSize);
    this.reverts = new RevertLog(this);
    this.journal = new JournalStore(this);
    this.records = new Records(this, this.journal, this.wal);
  }

  /** With a passphrase it is encrypted. */
  static async create(
    store: ObjectStore,
    cluster: ClusterIdentity,
    passphrase?: string,
    lockDays?: number,
  ): Promise<Repository> {
    const names = (await store.children('')).filter((name) => !name.startsWith('.'));
    const repository =
      names.length === 0
        ? await Repository.begin(store, cluster, passphrase, lockDays)
        : names.every((name) => CREATED_KEYS.includes(name)) &&
          (await Repository.resume(store, cluster, passphrase));
    if (!repository) {
      const path = formatLocation(store.location);
      throw new PgmusterError('REPOSITORY_NOT_EMPTY', `"${path}" is not empty`, {
        facts: { path, found: names[0] },
        hint: 'Choose a new or empty place. An existing repository needs no second init.',
      });
    }

    if (lockDays !== undefined) {
      await repository.objectLock.use(lockDays);
      await repository.objectLock.save();
    }
    await repository.keepReserve();
    return repository;
  }

  /** Undefined when another process was first. */
  private static async begin(
    store: ObjectStore,
    cluster: ClusterIdentity,
    passphrase: string | undefined,
    lockDays: number | undefined,
  ): Promise<Repository | undefined> {
    await assertExclusiveCreate(store);
    const repository = new Repository(
      store,
      cluster,
      passphrase === undefined ? undefined : newCipher(),
    );
    if (lockDays !== undefined) await repository.objectLock.use(lockDays);
    return (await writeDescription(store, await repository.describe(passphrase)))
      ? repository
      : undefined;
  }

  /** Finishes what an interrupted `create` began, if that was asked for the same thing. */
  private static async resume(
    store: ObjectStore,
    cluster: ClusterIdentity,
    passphrase: string | undefined,
  ): Promise<Repository | undefined> {
    const description = await readDescription(store);
    if (!description || keyContext(description.cluster) !== keyContext(cluster)) return undefined;

    const { encryption } = description;
    const cipher =
      encryption && passphrase !== undefined
        ? await unwrapKey(encryption, passphrase, keyContext(cluster))
        : undefined;
    if (!cipher && (encryption || passphrase !== undefined)) return undefined;

    await replaceDescription(store, description);
    return new Repository(store, cluster, cipher);
  }

  /** An encrypted one takes its passphrase from the file, or else from the environment. One that `mayStaySealed` opens without any too. */
  static async open(
    store: ObjectStore,
    passphraseFile?: string,
    mayStaySealed = false,
  ): Promise<Repository> {
    const description = await requireDescription(store);
    const repository = await Repository.unlock(store, description, passphraseFile, mayStaySealed);
    repository.description = description;
    return repository;
  }

  /** Whether it holds only what `create` writes, as when an init was cut off before the settings. */
  async isUnfinished(): Promise<boolean> {
    const names = await this.store.children('');
    return names.every((name) => name.startsWith('.') || CREATED_KEYS.includes(name));
  }

  private static async unlock(
    store: ObjectStore,
    { cluster, encryption }: Description,
    passphraseFile: string | undefined,
    mayStaySealed: boolean,
  ): Promise<Repository> {
    const path = formatLocation(store.location);

    // Whoever can write to the storage could otherwise have the next backup stored in the clear.
    if (!encryption && passphraseFile !== undefined) throw notEncrypted(path);
    if (!encryption) return new Repository(store, cluster, undefined);

    const passphrase = await readPassphrase(currentPassphrase(passphraseFile)).catch(
      (error: unknown) =>
        mayStaySealed && hasCode(error, 'PASSPHRASE_REQUIRED') ? undefined : Promise.reject(error),
    );
    if (passphrase === undefined) return new Repository(store, cluster, undefined, true);
    const cipher = await unwrapKey(encryption, passphrase, keyContext(cluster));
    if (cipher) return new Repository(store, cluster, cipher);

    throw new PgmusterError('WRONG_PASSPHRASE', `the passphrase does not open "${path}"`, {
      facts: { path, passphraseFile },
      hint: `Nothing was changed. Check the passphrase file, or PGMUSTER_PASSPHRASE.${await hintAtVersions(store)}`,
    });
  }

  static fromHandle({ cluster, key }: RepositoryHandle, store: ObjectStore): Repository {
    return new Repository(store, cluster, key && new Cipher(key));
  }

  get handle(): RepositoryHandle {
    return { location: this.store.location, cluster: this.cluster, key: this.cipher?.key };
  }

  get address(): string {
    return formatLocation(this.store.location);
  }

  get capabilities(): Capabilities {
    return this.store.capabilities;
  }

  /** What a restore fetches a distant store's objects through, so that each is fetched once. */
  get remote(): ReadCache | undefined {
    return this.capabilities.readCache;
  }

  /** It is a bucket's past, which cannot be changed. */
  get isPast(): boolean {
    return this.capabilities.versioning?.asOf !== undefined;
  }

  /** Undefined for a bucket. */
  get directory(): string | undefined {
    return this.capabilities.directory;
  }

  catalog(): Promise<Catalog> {
    return this.records.load();
  }

  files(chain: readonly DataBackup[]): Promise<ChainImage> {
    return loadChainImage(this, chain);
  }

  pages(chain: readonly string[]): PageReader {
    return new PageReader(new PackReader(this, 'exact'), chain);
  }

  /** From now on every record is read and all WAL is listed, whatever the record cache and earlier validations say. */
  distrustCaches(): void {
    this.records.distrustCache();
    this.wal.names.takesShortcuts = false;
  }

  /** Removes a backup's packs and manifests. Its record stays. */
  removeObjectsOf(backupId: string): Promise<void> {
    return this.store.deletePrefix(backupPrefix(backupId));
  }

  /** For whoever keeps it open: its mount may have gone, or another may have been put in its place. */
  async assertPresent(): Promise<void> {
    const { cluster } = await requireDescription(this.store);
    if (cluster.systemIdentifier === this.cluster.systemIdentifier) return;

    throw new PgmusterError(
      'WRONG_CLUSTER',
      `another cluster's repository has taken the place of the one in "${this.address}"`,
      {
        facts: {
          systemIdentifier: String(this.cluster.systemIdentifier),
          repositorySystemIdentifier: String(cluster.systemIdentifier),
        },
        hint: 'If that was not meant, check its mount and its links.',
      },
    );
  }

  /** Wraps the same key anew, so that no data is rewritten. */
  async changePassphrase(passphrase: string): Promise<void> {
    if (!this.cipher) throw notEncrypted(this.address);

    await using _lease = await this.leases.acquire({
      operation: 'change of passphrase',
      exclusive: 'passphrase',
    });
    await replaceDescription(this.store, await this.describe(passphrase));
  }

  assertCluster(systemIdentifier: bigint, what: string): void {
    if (systemIdentifier === this.cluster.systemIdentifier) return;

    throw new PgmusterError('WRONG_CLUSTER', `${what} is not of this repository's cluster`, {
      facts: {
        systemIdentifier: String(systemIdentifier),
        repositorySystemIdentifier: String(this.cluster.systemIdentifier),
      },
      hint: 'Check the paths and the port. A new or upgraded cluster needs a repository of its own.',
    });
  }

  /**
   * Runs work that must write a little before it can free space. When the disk is full, gives up
   * the space that was set aside for this, and runs the work again.
   */
  async usingReserve<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (explain(error).code !== 'DISK_FULL') throw error;
      await this.store.delete([RESERVE_KEY]);
      return await work();
    } finally {
      await this.keepReserve().catch(() => {});
    }
  }

  /** Sets aside as much of the reserve as fits: work that has used it leaves less than the whole. */
  async keepReserve(): Promise<void> {
    if (this.directory === undefined) return;
    const held = (await this.store.stat(RESERVE_KEY))?.size ?? 0;

    for (let size = MIB; size > held && size >= MIB / 64; size /= 2) {
      try {
        await this.store.put(RESERVE_KEY, Buffer.alloc(size), { durable: false });
        return;
      } catch (error) {
        if (explain(error).code !== 'DISK_FULL') throw error;
      }
    }
  }

  private async describe(passphrase: string | undefined): Promise<Description> {
    const { cluster, cipher } = this;
    return {
      cluster,
      encryption: cipher ? await wrapKey(cipher, passphrase!, keyContext(cluster)) : null,
    };
  }
}

function notEncrypted(path: string): PgmusterError {
  return new PgmusterError('INVALID_SETTINGS', `"${path}" is not encrypted`, {
    facts: { path },
    hint: 'It takes no passphrase. Only "pgmuster init --encrypt" makes an encrypted repository; if this was one, it has been replaced.',
  });
}
