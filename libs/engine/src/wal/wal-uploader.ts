import { MIB } from '#common/units';
import { walObjectCapacity } from '#repository/wal/wal-object';

import type { Operation } from '../operation.js';

/** Of WAL on its way to a bucket. */
const BYTES_UNDER_WAY = 128 * MIB;
const MAX_LANES = 16;

/** Has the threads compress WAL files, and stores them from this one, so that no thread waits for the store. */
export class WalUploader {
  /** How many calls of `store` keep the threads and the store busy. */
  readonly lanes: number;

  private readonly freeBuffers: SharedArrayBuffer[] = [];

  constructor(
    private readonly op: Pick<Operation, 'repository' | 'pool'>,
    private readonly compress: boolean,
  ) {
    const { capabilities, cluster } = op.repository;
    const forDistance = capabilities.hasCostlyRequests
      ? Math.min(MAX_LANES, Math.floor(BYTES_UNDER_WAY / cluster.walSegmentSize))
      : 0;
    this.lanes = Math.max(2 * op.pool.size + 1, forDistance);
  }

  /** The file appears only once `after` has resolved. One that has gone is passed over, with nothing read. */
  async store(
    file: { name: string; path: string; finishedAt?: number },
    after?: Promise<unknown>,
  ): Promise<{ read: number; stored: number }> {
    const { repository, pool } = this.op;
    const { name } = file;
    const request = { ...file, compress: this.compress };
    const into =
      this.freeBuffers.pop() ??
      new SharedArrayBuffer(walObjectCapacity(repository.cluster.walSegmentSize));
    const encoded = await pool.run('encodeWalFile', { ...request, into });
    const isNew =
      encoded &&
      (await repository.wal.archiveEncoded(name, new Uint8Array(into, 0, encoded.stored), after));
    this.freeBuffers.push(into);

    await after;
    if (!encoded) return { read: 0, stored: 0 };
    return isNew ? encoded : pool.run('storeWalFile', { ...request, origin: 'archived' });
  }
}
