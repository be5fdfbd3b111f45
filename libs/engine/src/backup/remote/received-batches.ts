import { SLICE_SIZE } from '#repository/packs/page-group';

import type { ReceivedSlice } from '../../copy/file-copy.js';
import { MAX_SLICES_PER_BATCH } from '../../pool/batches.js';

interface Batch {
  readonly buffer: Buffer;
  readonly slices: ReceivedSlice[];
  filled: number;
}

/**
 * Gathers slices in memory that is shared with the worker threads, and hands each full batch to one
 * of them. When all batches are taken, the receiver waits, and so does the server.
 */
export class ReceivedBatches implements AsyncDisposable {
  private open: Batch | undefined;
  private readonly free: Buffer[] = [];
  private readonly storing = new Set<Promise<void>>();
  private failure: { error: unknown } | undefined;

  constructor(
    /** How many batches may be being stored while the next is filled. */
    private readonly lanes: number,
    private readonly store: (slices: readonly ReceivedSlice[]) => Promise<void>,
  ) {}

  /** The room for a slice's bytes, which the caller fills before its next call. It is not zeroed. */
  async add(slice: Omit<ReceivedSlice, 'bytes'>, size: number): Promise<Buffer> {
    const { open } = this;
    if (open && (open.filled + size > SLICE_SIZE || open.slices.length === MAX_SLICES_PER_BATCH)) {
      this.handOver();
    }
    const batch = (this.open ??= { buffer: await this.takeBuffer(), slices: [], filled: 0 });
    const bytes = batch.buffer.subarray(batch.filled, (batch.filled += size));
    batch.slices.push({ ...slice, bytes });
    return bytes;
  }

  /** Returns when everything is stored. */
  async finish(): Promise<void> {
    this.handOver();
    await Promise.all(this.storing);
    if (this.failure) throw this.failure.error;
  }

  /** After a failure, no thread may still be writing when the backup is cleared away. */
  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.storing);
  }

  private handOver(): void {
    const batch = this.open;
    if (!batch) return;
    this.open = undefined;
    const work = this.store(batch.slices)
      .catch((error: unknown) => void (this.failure ??= { error }))
      .finally(() => {
        this.storing.delete(work);
        this.free.push(batch.buffer);
      });
    this.storing.add(work);
  }

  private async takeBuffer(): Promise<Buffer> {
    while (this.storing.size > this.lanes) await Promise.race(this.storing);
    if (this.failure) throw this.failure.error;
    return this.free.pop() ?? Buffer.from(new SharedArrayBuffer(SLICE_SIZE));
  }
}
