import { PageBuffer } from '#postgres/page-checksum';
import { CHUNK_SIZE } from '#repository/chunk';
import { PackReader } from '#repository/pack-reader';
import type { PackWriter } from '#repository/pack-writer';
import { Repository, type RepositoryHandle } from '#repository/repository';
import { segmentBuffer } from '#repository/wal-object';
import { RateLimit, type SharedRate } from '#storage/rate-limit';

import { MAX_BATCH_BYTES } from './batches.js';

/** What a worker thread starts with. */
export interface WorkerSetUp {
  readonly repository: RepositoryHandle;
  readonly rate: SharedRate | undefined;
}

/** What a worker thread keeps from one task to the next, so that the hot path allocates nothing. */
export class Workbench {
  readonly repository: Repository;
  readonly limit: RateLimit | undefined;

  /** The packs that this thread is filling. */
  packs: PackWriter | undefined;

  private pages: PageBuffer | undefined;
  private batch: Buffer | undefined;
  private segment: Buffer | undefined;
  private reader: PackReader | undefined;

  constructor({ repository, rate }: WorkerSetUp) {
    this.limit = rate && new RateLimit(rate);
    this.repository = Repository.fromHandle(repository, this.limit);
  }

  /** Room for two chunks of pages. */
  get pageBuffer(): PageBuffer {
    return (this.pages ??= new PageBuffer(2 * CHUNK_SIZE));
  }

  get batchBuffer(): Buffer {
    return (this.batch ??= Buffer.allocUnsafeSlow(MAX_BATCH_BYTES));
  }

  get segmentBuffer(): Buffer {
    return (this.segment ??= segmentBuffer(this.repository.cluster.walSegmentSize));
  }

  /** Dispose of it after each task. That closes its pack and keeps its buffers. */
  get packReader(): PackReader {
    return (this.reader ??= new PackReader(this.repository));
  }
}
