import { collectYoung } from '#common/collect';
import { PgmusterError } from '#common/errors';
import { freeNow } from '#common/memory';
import { KIB, MIB, SECOND } from '#common/units';
import { brokenStream } from '#postgres/client/replication-messages';
import { formatLsn } from '#postgres/wal/lsn';
import { segmentName } from '#postgres/wal/wal-name';
import type { TailWriter } from '#repository/wal/stream-store';

import type { Operation } from '../operation.js';

/** Unless commits wait for it, what has come is stored this often. */
const INTERVAL = SECOND;

/** So many finished segments may be on their way before no more is received. */
const MAX_FINISHED = 2;

/** With more of a finished segment left than this, storing it whole is as quick as a last piece. */
const MAX_LAST_PIECE = MIB;

/**
 * A commit that comes while a piece is on its way to a bucket would wait for that one and then for its
 * own. So a further piece may set out beside it, and repeats its bytes: if only the later one arrives,
 * there is still no hole.
 */
const OVERLAP = { pieces: 4, bytes: 256 * KIB, spacing: 5 };

/** The socket and its parser leave buffers of about twice the WAL behind. */
const COLLECT_EVERY = 2 * MIB;

/** What the repository has of a segment already, from its start. */
export interface KnownWal {
  readonly bytes: Buffer;
  readonly isArchived: boolean;
}

export interface ReceiverOptions {
  readonly timeline: number;
  /** The start of a segment. */
  readonly position: number;
  /** By the starts of their segments. The server must send the same. The receiver empties it. */
  readonly known: Map<number, KnownWal>;
  readonly synchronous: boolean;
  readonly compress: boolean;
  /** Called when `stored` or `isFull` may have changed. */
  readonly onProgress: () => void;
  readonly onFailure: (error: unknown) => void;
}

interface OpenSegment {
  readonly name: string;
  readonly start: number;
  readonly bytes: Buffer<SharedArrayBuffer>;
  readonly writer: TailWriter;
  readonly pieces: Set<Promise<void>>;
  filled: number;
  /** How much of it is in pieces that have set out, and how much is in the repository. */
  sent: number;
  durable: number;
}

/** Puts the WAL of one timeline into the repository as it comes: in pieces, and each finished segment whole. */
export class Receiver {
  received: number;

  private readonly segmentSize: number;
  private readonly open: OpenSegment[] = [];
  private readonly freeBuffers: Array<Buffer<SharedArrayBuffer>> = [];
  private readonly work = new Set<Promise<void>>();
  private lastWhole: Promise<unknown> = Promise.resolve();
  private serverEnd = 0;
  private pieceAt = -Infinity;
  private timer: NodeJS.Timeout | undefined;
  /** The WAL up to here is stored without waiting for the interval. */
  private urgent = 0;
  private hasFailed = false;

  constructor(
    private readonly op: Operation,
    private readonly options: ReceiverOptions,
  ) {
    this.segmentSize = op.repository.cluster.walSegmentSize;
    this.received = options.position;
  }

  /** All WAL before this position is durable in the repository. */
  get stored(): number {
    const first = this.firstUnstored;
    return first ? first.start + first.durable : this.received;
  }

  get isFull(): boolean {
    return this.open.length > MAX_FINISHED;
  }

  receive(position: number, data: Buffer, serverEnd: number): void {
    if (position !== this.received) throw brokenStream('the server has skipped some');
    this.serverEnd = serverEnd;
    if ((position + data.length) % COLLECT_EVERY < data.length) collectYoung();

    for (let done = 0; done < data.length;) {
      const segment = this.growing();
      const part = data.subarray(done, done + this.segmentSize - segment.filled);
      const known = this.compare(segment, part);
      segment.filled += part.copy(segment.bytes, segment.filled);
      segment.durable += known;
      segment.sent += known;
      this.received += part.length;
      done += part.length;
      if (segment.filled === this.segmentSize) this.track(this.storeWhole(segment));
    }
    this.storePiece();
  }

  /** Stores what has come so far without delay. */
  hurry(): void {
    this.urgent = this.received;
    this.storePiece();
  }

  /** Stores all that has come, unless that fails. Nothing is received afterwards. */
  async finish(): Promise<void> {
    this.hurry();
    while (this.work.size > 0) await Promise.all(this.work);
    clearTimeout(this.timer);
    for (const { writer } of this.open) await writer[Symbol.asyncDispose]();
  }

  private get firstUnstored(): OpenSegment | undefined {
    return this.open.find(({ durable, filled }) => durable < filled);
  }

  private growing(): OpenSegment {
    const last = this.open.at(-1);
    if (last && last.filled < this.segmentSize) return last;

    const start = this.received;
    const name = segmentName(
      { timeline: this.options.timeline, number: start / this.segmentSize },
      this.segmentSize,
    );
    const bytes = this.freeBuffers.pop() ?? Buffer.from(new SharedArrayBuffer(this.segmentSize));
    const writer = this.op.repository.stream.writer(name);
    this.open.push({
      name,
      start,
      bytes,
      writer,
      pieces: new Set(),
      filled: 0,
      sent: 0,
      durable: 0,
    });
    return this.open.at(-1)!;
  }

  /** Returns how much of `part` the repository has already. */
  private compare({ name, start, filled }: OpenSegment, part: Buffer): number {
    const known = this.options.known.get(start)?.bytes.subarray(filled, filled + part.length);
    if (!known) return 0;
    if (known.equals(part.subarray(0, known.length))) return known.length;
    throw otherWal(name, this.received);
  }

  private storePiece(): void {
    const segment = this.firstUnstored;
    if (!segment || segment.sent === segment.filled || this.hasFailed) return;
    const wait = this.waitBeforePiece(segment);
    if (wait === Infinity) return;
    if (wait > 0) {
      this.timer ??= setTimeout(() => {
        this.timer = undefined;
        this.storePiece();
      }, wait);
      return;
    }

    const { bytes, durable, filled, pieces, writer } = segment;
    segment.sent = filled;
    this.pieceAt = performance.now();
    const piece = writer
      .store(bytes, durable, filled)
      .then(() => void (segment.durable = Math.max(segment.durable, filled)))
      .finally(() => pieces.delete(piece));
    pieces.add(piece);
    this.track(piece);
  }

  /** In milliseconds. Infinity when it is for the end of some other work to decide. */
  private waitBeforePiece({ start, filled, durable, pieces, writer }: OpenSegment): number {
    const isUrgent = this.options.synchronous || this.urgent > start + durable;
    const unstored = filled - durable;
    const since = performance.now() - this.pieceAt;

    if (filled === this.segmentSize) {
      if (!this.options.synchronous || unstored > MAX_LAST_PIECE) return Infinity;
    } else if (this.serverEnd > start + this.segmentSize && this.urgent <= start + durable) {
      // The rest of the segment is on its way.
      return Infinity;
    }
    if (pieces.size === 0) return isUrgent ? 0 : INTERVAL - since;
    const mayOverlap =
      isUrgent && writer.allowsOverlap && pieces.size < OVERLAP.pieces && unstored <= OVERLAP.bytes;
    return mayOverlap ? OVERLAP.spacing - since : Infinity;
  }

  /** Segments become visible in order, so that a kill leaves no hole. */
  private storeWhole(segment: OpenSegment): Promise<void> {
    const { name, bytes, pieces, writer } = segment;
    const { repository } = this.op;
    const known = this.options.known.get(segment.start);
    const isArchived = known?.isArchived;
    const hasPieces = known !== undefined;
    this.options.known.delete(segment.start);
    if (known) freeNow(known.bytes);
    const before = this.lastWhole;

    const store = async (): Promise<void> => {
      if (!isArchived) await this.archive(segment, before);
      await before;
      segment.durable = this.segmentSize;
      this.storePiece();
      this.options.onProgress();
    };
    const clear = async (): Promise<void> => {
      await Promise.allSettled(pieces);
      await writer[Symbol.asyncDispose]();
      this.open.splice(this.open.indexOf(segment), 1);
      this.freeBuffers.push(bytes);
      this.options.onProgress();
      if (segment.sent > 0 || hasPieces) await repository.stream.remove(name);
    };
    this.lastWhole = store();
    return this.lastWhole.then(clear);
  }

  private async archive({ name, bytes }: OpenSegment, after: Promise<unknown>): Promise<void> {
    const { repository, pool } = this.op;
    const { compress } = this.options;
    const object = await pool.run('encodeSegment', { name, segment: bytes.buffer, compress });
    const isNew = await repository.wal.archiveEncoded(name, object, after);
    freeNow(object);
    if (isNew) return;

    // The archiver came first. Storing it once more says what is wrong, or mends a copy that has rotted.
    if (await pool.run('confirmSegment', { name, segment: bytes.buffer })) return;
    await repository.wal.archive({ name, bytes, writtenAt: Date.now() }, compress);
  }

  private track(work: Promise<void>): void {
    const tracked = work
      .then(() => {
        this.options.onProgress();
        this.storePiece();
      })
      .catch((error: unknown) => {
        this.hasFailed = true;
        this.options.onFailure(error);
      })
      .finally(() => this.work.delete(tracked));
    this.work.add(tracked);
  }
}

export function otherWal(segment: string, position: number): PgmusterError {
  return new PgmusterError(
    'WAL_CONFLICT',
    `the server's WAL in ${segment} is not what the repository has`,
    {
      facts: { segment, lsn: formatLsn(BigInt(position)) },
      hint: 'The server is a copy, or was set back to an older state without a restore. Nothing was overwritten. Stream from the real primary, or restore the cluster.',
    },
  );
}
