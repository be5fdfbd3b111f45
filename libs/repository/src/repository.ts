import { PgmusterError, explain } from '#common/errors';
import { MIB } from '#common/units';
import type { ObjectStore, StoreLocation } from '#storage/object-store';
import { openStore } from '#storage/open-store';

import { readDescription, writeDescription, type ClusterIdentity } from './description.js';
import { RESERVE_KEY } from './layout.js';
import { Leases } from './leases.js';
import { Records } from './records.js';
import { WalStore } from './wal-store.js';

/** An open repository as plain data, for a worker thread. */
export interface RepositoryHandle {
  readonly location: StoreLocation;
  readonly cluster: ClusterIdentity;
}

export class Repository {
  readonly records: Records;
  readonly leases: Leases;
  readonly wal: WalStore;

  constructor(
    readonly store: ObjectStore,
    readonly cluster: ClusterIdentity,
  ) {
    this.records = new Records(store);
    this.leases = new Leases(store);
    this.wal = new WalStore(store, cluster);
  }

  static async create(store: ObjectStore, cluster: ClusterIdentity): Promise<Repository> {
    const found = (await store.children('')).find((name) => !/^(\.|lost\+found$)/.test(name));
    if (found !== undefined || !(await writeDescription(store, cluster))) {
      throw new PgmusterError('REPOSITORY_NOT_EMPTY', `"${store.location.path}" is not empty`, {
        facts: { path: store.location.path, found },
        hint: 'Choose a new or empty directory. An existing repository needs no second init.',
      });
    }

    const repository = new Repository(store, cluster);
    await repository.keepReserve();
    return repository;
  }

  static async open(store: ObjectStore): Promise<Repository> {
    const cluster = await readDescription(store);
    if (cluster) return new Repository(store, cluster);

    const { path } = store.location;
    throw new PgmusterError('REPOSITORY_NOT_FOUND', `there is no repository in "${path}"`, {
      facts: { path },
      hint: 'Check the path and its mount. "pgmuster init" makes a new repository.',
    });
  }

  static fromHandle({ location, cluster }: RepositoryHandle): Repository {
    return new Repository(openStore(location), cluster);
  }

  get handle(): RepositoryHandle {
    return { location: this.store.location, cluster: this.cluster };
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

  private async keepReserve(): Promise<void> {
    if (await this.store.stat(RESERVE_KEY)) return;
    await this.store.put(RESERVE_KEY, Buffer.alloc(MIB), { durable: false });
  }
}
