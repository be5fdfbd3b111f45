import type { MessagePort } from 'node:worker_threads';

import { PageBuffer } from '#postgres/cluster/page-checksum';
import { CHUNK_SIZE } from '#repository/packs/chunk';
import { PackReader } from '#repository/packs/pack-reader';
import type { PackWriter } from '#repository/packs/pack-writer';
import { PageReader } from '#repository/packs/page-reader';
import { Repository, type RepositoryHandle } from '#repository/repository';
import { segmentBuffer, walObjectCapacity } from '#repository/wal/wal-object';
import { openStore } from '#storage/open-store';
import { RateLimit, type SharedRate } from '#storage/rate-limit';
import { PortStore } from '#storage/remote/store-port';

import { withFallbacksInWorker, type FallbackSetUp } from '../fallbacks.js';
import { MAX_BATCH_BYTES } from './batches.js';

/** What a worker thread starts with. */
export interface WorkerSetUp {
  readonly repository: RepositoryHandle;
  readonly rate: SharedRate | undefined;
  /** Leads to the main thread's store, if that is a remote one. */
  readonly port?: MessagePort;
  readonly fallbacks?: FallbackSetUp;
  /** How many threads its pool may have. */
  readonly threads?: number;
  /** It runs at a low priority. */
  readonly givesWay?: boolean;
}

/** What a worker thread keeps from one task to the next, so that the hot path allocates nothing. */
export class WorkerContext {
  readonly repository: Repository;
  readonly limit: RateLimit | undefined;
  readonly threads: number;

  /** The packs that this thread is filling. */
  packs: PackWriter | undefined;

  private pageRoom: PageBuffer | undefined;
  private batch: Buffer | undefined;
  private segment: Buffer | undefined;
  private object: Buffer | undefined;
  private reader: PackReader | undefined;

  constructor({ repository, rate, port, fallbacks, threads = 1 }: WorkerSetUp) {
    this.threads = threads;
    this.limit = rate && new RateLimit(rate);
    const { location } = repository;
    const store = port ? new PortStore(location, port) : openStore(location, this.limit);
    this.repository = Repository.fromHandle(
      repository,
      fallbacks && !port ? withFallbacksInWorker(store, fallbacks, repository.cluster) : store,
    );
  }

  /** Room for two chunks of pages. */
  get pageBuffer(): PageBuffer {
    return (this.pageRoom ??= new PageBuffer(2 * CHUNK_SIZE));
  }

  get batchBuffer(): Buffer {
    return (this.batch ??= Buffer.allocUnsafeSlow(MAX_BATCH_BYTES));
  }

  get segmentBuffer(): Buffer {
    return (this.segment ??= segmentBuffer(this.repository.cluster.walSegmentSize));
  }

  /** Room for a segment as it is stored. */
  get objectBuffer(): Buffer {
    return (this.object ??= Buffer.allocUnsafeSlow(
      walObjectCapacity(this.repository.cluster.walSegmentSize),
    ));
  }

  /** A chain's pages, read through `packReader`. */
  pages(chain: readonly string[]): PageReader {
    return new PageReader(this.packReader, chain);
  }

  /** Dispose of it after each task. That closes its pack and keeps its buffers. */
  get packReader(): PackReader {
    return (this.reader ??= new PackReader(this.repository));
  }
}
