import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';
import type { Replication } from '#postgres/client/replication';
import type { Lsn } from '#postgres/wal/lsn';
import { segmentOnPath } from '#postgres/wal/timeline';

import type { Operation } from '../../operation.js';
import { settleStreamed } from '../../wal/settle-streamed.js';
import { isStoredUpTo, runningStreams } from '../../wal/stream-evidence.js';
import type { ServerWal, WalEnd } from './server-wal.js';

/** A segment that is not stored this long after the server has finished it is fetched. */
const INTERVAL = SECOND;

/** The slot is moved on after so many segments at the latest. */
const STRIDE = 8;

/**
 * Sees to it that the WAL of one backup reaches the repository, whether or not a stream or an archiver
 * does. A temporary slot keeps that WAL on the server, and only until it is stored.
 */
export class WalKeeper implements AsyncDisposable {
  private readonly failure = new AbortController();
  private readonly stopping = new AbortController();
  private readonly running: Promise<void>;
  /** The first segment that may be missing. Unset until the backup has started. */
  private next: number | undefined;

  /** Aborts when the WAL can no longer be kept, so that the copy does not go on in vain. */
  readonly lost = this.failure.signal;

  private constructor(
    private readonly op: Operation,
    private readonly link: Replication,
    private readonly wal: ServerWal,
    private readonly slot: string,
  ) {
    this.running = this.run().catch((error: unknown) => this.failure.abort(error));
  }

  /** Call it before the backup starts. The slot goes with `link`. */
  static async begin(op: Operation, link: Replication, wal: ServerWal): Promise<WalKeeper> {
    const slot = `pgmuster_backup_${randomBytes(8).toString('hex')}`;
    await link.reserveSlot(slot, 'temporary');
    return new WalKeeper(op, link, wal, slot);
  }

  /** From here on, nobody else may fetch through the same `ServerWal` until `complete` has returned. */
  follow(start: Lsn): void {
    this.next = this.wal.numberAt(start);
  }

  /**
   * Returns when all WAL before `stop` is stored. A standby cannot finish the last segment, so that is
   * stored as far as it goes. But the releases that share format 1 would call such a backup corrupt, and
   * Object Lock holds only whole segments, so those two wait for the primary to finish it.
   */
  async complete(stop: Lsn, stoppedAt: number, patience: number): Promise<void> {
    await this[Symbol.asyncDispose]();
    this.lost.throwIfAborted();
    const { wal } = this;
    const { repository } = this.op;
    const last = wal.numberAt(stop - 1n);
    const needsWhole =
      repository.format === 1 || (await repository.objectLock.days()) !== undefined;
    const wanted = needsWhole ? (last + 1) * wal.segmentSize : Number(stop);
    const end = { ...(await this.awaitPosition(wanted, patience)), seenAt: stoppedAt };
    const isWhole = wal.numberAt(end.position) > last;

    await this.giveStreamTime(end, isWhole ? (last + 1) * wal.segmentSize : Number(stop));
    await wal.storeMissing(end, this.next!, last);
    // A cluster that was set back by other means reuses the names of segments, so this one is compared.
    if (isWhole) await wal.storeWhole(end, last);
    else await wal.storeUnfinished(end);
    if ((await runningStreams(repository)).length === 0) await settleStreamed(repository);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  /** Asking all the time also keeps the connection from counting as idle. */
  private async run(): Promise<void> {
    const { signal } = this.stopping;
    for (let before: WalEnd | undefined; ; before = await this.wal.end()) {
      await sleep(INTERVAL, undefined, { signal }).catch(() => {});
      const finished = before ? this.wal.numberAt(before.position) : 0;
      while (this.next !== undefined && this.next < finished && !signal.aborted) {
        const until = Math.min(finished, this.next + STRIDE);
        await this.wal.storeMissing(before!, this.next, until);
        await this.link.moveSlot(this.slot, until * this.wal.segmentSize);
        this.next = until;
      }
      if (signal.aborted) return;
    }
  }

  private async awaitPosition(position: number, patience: number): Promise<WalEnd> {
    for (const deadline = Date.now() + patience; ;) {
      const end = await this.wal.end();
      if (end.position >= position) return end;
      if (Date.now() > deadline) {
        const { segmentSize } = this.wal;
        const segment = segmentOnPath(end.history, this.wal.numberAt(position - 1), segmentSize);
        throw new PgmusterError('WAL_NOT_ARCHIVED', `the server has not finished ${segment}`, {
          facts: { segment },
          hint: 'With format 1 or Object Lock, a standby\'s backup waits until the primary has finished its last segment. Set archive_timeout on the primary, and a longer --archive-timeout. For format 1, "pgmuster upgrade" ends the wait.',
        });
      }
      await sleep(100, undefined, { signal: this.op.signal });
    }
  }

  /** A stream stores in order. A segment that overtook it would look like the end of a gap. */
  private async giveStreamTime({ history }: WalEnd, position: number): Promise<void> {
    const { repository, signal } = this.op;
    if ((await runningStreams(repository)).length === 0) return;
    const deadline = Date.now() + 2 * INTERVAL;
    for (let pause = 10; Date.now() < deadline; pause *= 1.5) {
      if (await isStoredUpTo(repository, history, position)) return;
      await sleep(pause, undefined, { signal });
    }
  }
}
