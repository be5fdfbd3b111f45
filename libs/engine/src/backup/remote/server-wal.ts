import { PgmusterError } from '#common/errors';
import { freeNow } from '#common/memory';
import { overRemote, receiveWal } from '#postgres/client/remote-server';
import { WAL_REMOVED, type Replication } from '#postgres/client/replication';
import { sqlstateOf } from '#postgres/client/sqlstate';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { timelineOfName } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { storeHistory } from '../../wal/store-history.js';
import { isStoredUpTo } from '../../wal/stream-evidence.js';
import type { RemoteBackupSettings } from '../backup-settings.js';

/** How far a server's WAL goes. */
export interface WalEnd {
  readonly history: History;
  readonly position: number;
  /** When it was asked, by this host's clock. */
  readonly seenAt: number;
}

/** Brings WAL from a remote server into the repository, a segment at a time. */
export class ServerWal {
  /** The bytes that were fetched, and that they have added to the repository. */
  readonly totals = { read: 0, stored: 0 };
  readonly segmentSize: number;

  private history: History | undefined;
  private buffer: Buffer<SharedArrayBuffer> | undefined;

  constructor(
    private readonly op: Operation,
    private readonly settings: RemoteBackupSettings,
    /** For questions only. Each fetch has a connection of its own. */
    private readonly link: Replication,
  ) {
    this.segmentSize = op.repository.cluster.walSegmentSize;
  }

  /** Also stores the history of a timeline that it has not met before. */
  async end(): Promise<WalEnd> {
    const seenAt = Date.now();
    const { timeline, position } = await this.link.identify();
    if (this.history?.timeline !== timeline) {
      this.history = await storeHistory(this.op, this.link, timeline);
    }
    return { history: this.history, position, seenAt };
  }

  numberAt(position: number | bigint): number {
    return Math.floor(Number(position) / this.segmentSize);
  }

  /** The server's clock, which only a message with WAL tells. It must have the WAL at `position`. */
  serverTime(timeline: number, position: number): Promise<number> {
    return this.receive(timeline, position, Buffer.alloc(1));
  }

  /** A segment up to `length`, and zeros after it. It lasts until the next call. */
  async fetch(
    { history }: WalEnd,
    number: number,
    length = this.segmentSize,
  ): Promise<{ name: string; bytes: Buffer<SharedArrayBuffer> }> {
    const name = segmentOnPath(history, number, this.segmentSize);
    const bytes = (this.buffer ??= Buffer.from(new SharedArrayBuffer(this.segmentSize)));
    try {
      const into = bytes.subarray(0, length);
      await this.receive(timelineOfName(name), number * this.segmentSize, into);
    } catch (error) {
      if (sqlstateOf(error) !== WAL_REMOVED) throw error;
      throw new PgmusterError(
        'WAL_NOT_ARCHIVED',
        `${name} is neither in the repository nor on the server`,
        {
          facts: { segment: name },
          hint: 'Keep "pgmuster stream" running, which stores all WAL, and take a full or an incremental backup.',
        },
      );
    }
    this.totals.read += length;
    return { name, bytes: bytes.fill(0, length) };
  }

  /** Fetches those of the segments from `first` up to, but without, `until` that the repository lacks. */
  async storeMissing(end: WalEnd, first: number, until: number): Promise<void> {
    if (first >= until) return;
    const nameOf = (number: number): string => segmentOnPath(end.history, number, this.segmentSize);
    const stored = new Set(await this.op.repository.wal.names.from(nameOf(first)));
    for (let number = first; number < until; number++) {
      if (!stored.has(nameOf(number))) await this.storeWhole(end, number);
    }
  }

  /** If the repository has a segment of that name, it must be the same. */
  async storeWhole(end: WalEnd, number: number): Promise<void> {
    const { repository, pool } = this.op;
    const { compress } = this.settings;
    const { name, bytes } = await this.fetch(end, number);
    const segment = { name, segment: bytes.buffer };
    const writtenAt = end.seenAt;

    if ((await repository.wal.storedSize(name)) === undefined) {
      const object = await pool.run('encodeSegment', { ...segment, compress, writtenAt });
      const isNew = await repository.wal.archiveEncoded(name, object);
      if (isNew) this.totals.stored += object.length;
      freeNow(object);
      if (isNew) return;
    }
    // Storing it once more says what is wrong, or mends a copy that has rotted.
    if (await pool.run('confirmSegment', segment)) return;
    await repository.wal.archive({ name, bytes, writtenAt }, compress);
  }

  /** Stores the segment that the server is still writing, as a stream would, unless one has. */
  async storeUnfinished(end: WalEnd): Promise<void> {
    const { repository } = this.op;
    const length = end.position % this.segmentSize;
    if (length === 0 || (await isStoredUpTo(repository, end.history, end.position))) return;

    const { name, bytes } = await this.fetch(end, this.numberAt(end.position), length);
    repository.wal.assertOwn({ name, bytes });
    const known = await repository.stream.read(name);
    const from = known && !known.isBroken ? Math.min(known.length, length) : 0;
    if (known && !known.bytes.subarray(0, from).equals(bytes.subarray(0, from))) {
      throw new PgmusterError(
        'WAL_CONFLICT',
        `the server's WAL in ${name} is not what the repository has`,
        {
          facts: { segment: name },
          hint: 'The server is a copy, or was set back to an older state without a restore. Nothing was overwritten.',
        },
      );
    }
    if (from === length) return;
    await using writer = repository.stream.writer(name);
    await writer.store(bytes, from, length);
  }

  private receive(timeline: number, position: number, into: Buffer): Promise<number> {
    return overRemote(this.op, this.settings.connection, (link) =>
      receiveWal(link, { timeline, position }, into),
    );
  }
}
