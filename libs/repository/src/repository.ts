import type { DataBackup } from '#catalog/backup-record';
import { Catalog } from '#catalog/catalog';
import { DEFAULT_FORMAT } from '#catalog/formats';
import { AFTER_PG_UPGRADE, FIRST_GENERATION, nameGeneration } from '#catalog/generations';
import { PgmusterError, explain, hasCode } from '#common/errors';
import { MIB } from '#common/units';
import type { Capabilities, ReadCache } from '#storage/capabilities';
import { assertExclusiveCreate } from '#storage/exclusive-create';
import { formatLocation, locationUnder, type StoreLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';
import { openStore } from '#storage/open-store';

import type { BackupSource } from './backup-source.js';
import { Cipher } from './crypto/cipher.js';
import { currentPassphrase, readPassphrase } from './crypto/passphrase.js';
import { newCipher, unwrapKey, wrapKey } from './crypto/wrapped-key.js';
import {
  keyContext,
  newDescription,
  readDescription,
  replaceDescription,
  writeDescription,
  type ClusterIdentity,
  type Description,
  type Format,
} from './description.js';
import { cipherOfLater, generationWith, generationsOf, type Generation } from './generations.js';
import {
  DESCRIPTION_KEYS,
  OBJECT_LOCK_KEY,
  RESERVE_KEY,
  backupPrefix,
  generationPrefix,
} from './layout.js';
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
  readonly format: Format;
}

/** Where a generation stands in its repository. */
interface Standing {
  readonly format: Format;
  /** A worker thread has none. */
  readonly description?: Description;
  /** Set for each generation but the first. */
  readonly later?: { readonly number: number; readonly root: Repository };
}

/** One generation of a repository. Until its cluster has met pg_upgrade, that is all of it. */
export class Repository implements Objects, BackupSource {
  readonly records: Records;
  readonly journal: JournalStore;
  readonly leases: Leases;
  readonly wal: WalStore;
  readonly stream: StreamStore;
  readonly events: EventIndex;
  readonly reverts: RevertLog;
  readonly objectLock: ObjectLock;
  readonly format: Format;
  readonly generation: number;
  /** The first generation, whose store also has the description and the settings files. */
  readonly root: Repository;
  /** As it was when the repository was opened. */
  readonly description: Description | undefined;

  constructor(
    readonly store: ObjectStore,
    readonly cluster: ClusterIdentity,
    readonly cipher: Cipher | undefined,
    readonly isSealed = false,
    private readonly standing: Standing = { format: 1 },
  ) {
    this.format = standing.format;
    this.description = standing.description;
    this.generation = standing.later?.number ?? FIRST_GENERATION;
    this.root = standing.later?.root ?? this;
    this.objectLock = new ObjectLock(store, standing.later?.root.objectLock);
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
    format: Format = DEFAULT_FORMAT,
  ): Promise<Repository> {
    const names = (await store.children('')).filter((name) => !name.startsWith('.'));
    const repository =
      names.length === 0
        ? await Repository.begin(store, cluster, passphrase, lockDays, format)
        : names.every((name) => CREATED_KEYS.includes(name)) &&
          (await Repository.resume(store, cluster, passphrase, format));
    if (!repository) {
      const path = formatLocation(store.location);
      throw new PgmusterError('REPOSITORY_NOT_EMPTY', `"${path}" is not empty`, {
        facts: { path, found: names[0] },
        hint: 'Choose a new or empty place. An existing repository needs no second init, but for "pgmuster init --after-pg-upgrade" when its cluster has been through pg_upgrade.',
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
    format: Format,
  ): Promise<Repository | undefined> {
    await assertExclusiveCreate(store);
    const cipher = passphrase === undefined ? undefined : newCipher();
    const encryption = cipher ? await wrapKey(cipher, passphrase!, keyContext(cluster)) : null;
    const description = newDescription(format, cluster, encryption);
    const repository = Repository.described(store, description, cipher);
    if (lockDays !== undefined) await repository.objectLock.use(lockDays);
    return (await writeDescription(store, description)) ? repository : undefined;
  }

  /** Finishes what an interrupted `create` began, if that was asked for the same thing. */
  private static async resume(
    store: ObjectStore,
    cluster: ClusterIdentity,
    passphrase: string | undefined,
    format: Format,
  ): Promise<Repository | undefined> {
    const begun = await readDescription(store);
    if (!begun || keyContext(begun.cluster) !== keyContext(cluster)) return undefined;

    const { encryption } = begun;
    // Nothing is stored yet, so it can still take the format that is asked for now.
    const description = newDescription(format, cluster, encryption);
    const cipher =
      encryption && passphrase !== undefined
        ? await unwrapKey(encryption, passphrase, keyContext(cluster))
        : undefined;
    if (!cipher && (encryption || passphrase !== undefined)) return undefined;

    await replaceDescription(store, description);
    return Repository.described(store, description, cipher);
  }

  /** The first generation of the repository in `store`, whose description has been read. */
  static described(
    store: ObjectStore,
    description: Description,
    cipher: Cipher | undefined,
    isSealed = false,
  ): Repository {
    const { cluster, format } = description;
    return new Repository(store, cluster, cipher, isSealed, { format, description });
  }

  /**
   * Opens the first generation. An encrypted repository takes its passphrase from the file, or else
   * from the environment. One that `mayStaySealed` opens without any too.
   */
  static async open(
    store: ObjectStore,
    passphraseFile?: string,
    mayStaySealed = false,
  ): Promise<Repository> {
    const description = await requireDescription(store);
    return Repository.unlock(store, description, passphraseFile, mayStaySealed);
  }

  /** Any generation of the same repository. `open` is called for the store of a later one. */
  inGeneration(
    { number, cluster }: Generation,
    open: (location: StoreLocation) => ObjectStore = openStore,
  ): Repository {
    const { root, format, description } = this;
    if (number === this.generation) return this;
    if (number === FIRST_GENERATION) return root;
    return new Repository(
      open(locationUnder(root.location, generationPrefix(number))),
      cluster,
      root.cipher && cipherOfLater(root.cipher, cluster),
      root.isSealed,
      { format, description, later: { number, root } },
    );
  }

  /** The repository's other generations, newest first. */
  others(open?: (location: StoreLocation) => ObjectStore): Repository[] {
    return (this.description ? generationsOf(this.description) : [])
      .filter(({ number }) => number !== this.generation)
      .map((generation) => this.inGeneration(generation, open))
      .reverse();
  }

  get hasGenerations(): boolean {
    return Boolean(this.description?.generations.length);
  }

  /** Such as "generation 2 (PostgreSQL 18)". */
  get generationName(): string {
    return nameGeneration(this.generation, this.cluster.majorVersion);
  }

  /** For whoever keeps it open: whether its format or its generations have changed since. */
  async isOutdated(): Promise<boolean> {
    const essence = ({ format, features, turns }: Description): string =>
      JSON.stringify([format, features, turns]);
    return essence(await requireDescription(this.root.store)) !== essence(this.description!);
  }

  /** The same generation, read through another store. */
  through(store: ObjectStore): Repository {
    return new Repository(store, this.cluster, this.cipher, this.isSealed, this.standing);
  }

  /** Whether it holds only what `create` writes, as when an init was cut off before the settings. */
  async isUnfinished(): Promise<boolean> {
    const names = await this.store.children('');
    return names.every((name) => name.startsWith('.') || CREATED_KEYS.includes(name));
  }

  private static async unlock(
    store: ObjectStore,
    description: Description,
    passphraseFile: string | undefined,
    mayStaySealed: boolean,
  ): Promise<Repository> {
    const { cluster, encryption } = description;
    const path = formatLocation(store.location);

    // Whoever can write to the storage could otherwise have the next backup stored in the clear.
    if (!encryption && passphraseFile !== undefined) throw notEncrypted(path);
    if (!encryption) return Repository.described(store, description, undefined);

    const passphrase = await readPassphrase(currentPassphrase(passphraseFile)).catch(
      (error: unknown) =>
        mayStaySealed && hasCode(error, 'PASSPHRASE_REQUIRED') ? undefined : Promise.reject(error),
    );
    if (passphrase === undefined) return Repository.described(store, description, undefined, true);
    const cipher = await unwrapKey(encryption, passphrase, keyContext(cluster));
    if (cipher) return Repository.described(store, description, cipher);

    throw new PgmusterError('WRONG_PASSPHRASE', `the passphrase does not open "${path}"`, {
      facts: { path, passphraseFile },
      hint: `Nothing was changed. Check the passphrase file, or PGMUSTER_PASSPHRASE.${await hintAtVersions(store)}`,
    });
  }

  static fromHandle({ cluster, key, format }: RepositoryHandle, store: ObjectStore): Repository {
    return new Repository(store, cluster, key && new Cipher(key), false, { format });
  }

  get handle(): RepositoryHandle {
    const { store, cluster, cipher, format } = this;
    return { location: store.location, cluster, key: cipher?.key, format };
  }

  /** Of the whole repository, as BACKUP_PATH names it. */
  get location(): StoreLocation {
    return this.root.store.location;
  }

  get address(): string {
    return formatLocation(this.location);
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

  /** Of the whole repository. Undefined for a bucket. */
  get directory(): string | undefined {
    return this.root.capabilities.directory;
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
    const description = await requireDescription(this.root.store);
    if (generationWith(description, this.cluster.systemIdentifier)?.number === this.generation) {
      return;
    }

    const { cluster } = description;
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
    const { cipher, cluster } = this.root;
    if (!cipher) throw notEncrypted(this.address);

    await this.changeDescription('change of passphrase', async (description) => ({
      ...description,
      encryption: await wrapKey(cipher, passphrase, keyContext(cluster)),
    }));
  }

  /**
   * Changes the description as it is now, one writer at a time, and returns the repository's first
   * generation as it is afterwards. A change that returns its argument writes nothing.
   */
  async changeDescription(
    operation: string,
    change: (description: Description) => Description | Promise<Description>,
  ): Promise<Repository> {
    const { store, leases, cipher, isSealed } = this.root;
    // The lock has this name because 0.1.0 takes it for its one change, that of the passphrase.
    await using lease = await leases.acquire({ operation, exclusive: 'passphrase' });
    await this.assertPresent();
    const before = await requireDescription(store);
    const after = await change(before);
    lease.lost.throwIfAborted();
    if (after !== before) await replaceDescription(store, after);
    return Repository.described(store, after, cipher, isSealed);
  }

  assertCluster(systemIdentifier: bigint, what: string): void {
    if (systemIdentifier === this.cluster.systemIdentifier) return;

    const facts = {
      systemIdentifier: String(systemIdentifier),
      repositorySystemIdentifier: String(this.cluster.systemIdentifier),
    };
    const other = this.description && generationWith(this.description, systemIdentifier);
    if (other) {
      const name = nameGeneration(other.number, other.cluster.majorVersion);
      throw new PgmusterError(
        'WRONG_CLUSTER',
        `${what} is of ${name}, and not of ${this.generationName}`,
        {
          facts: { ...facts, generation: other.number },
          hint: 'Check the paths and the port. If the upgrade was taken back, run "pgmuster init --after-pg-upgrade" for the old cluster.',
        },
      );
    }
    throw new PgmusterError('WRONG_CLUSTER', `${what} is not of this repository's cluster`, {
      facts,
      hint: `Check the paths and the port. ${AFTER_PG_UPGRADE} Any other cluster needs a repository of its own.`,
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
}

function notEncrypted(path: string): PgmusterError {
  return new PgmusterError('INVALID_SETTINGS', `"${path}" is not encrypted`, {
    facts: { path },
    hint: 'It takes no passphrase. Only "pgmuster init --encrypt" makes an encrypted repository; if this was one, it has been replaced.',
  });
}
