import { randomBytes } from 'node:crypto';

import { loadAhead, mapConcurrently } from '#common/concurrency';
import { hasCode, unlessCorrupt } from '#common/errors';
import { walFileKind } from '#postgres/wal/wal-name';

import { SAVED_WAL_PREFIX, STREAM_MARKS_PREFIX, STREAM_PREFIX } from '../layout.js';
import type { Objects } from '../objects.js';
import { splitChunks } from '../packs/chunk-sequence.js';
import { LOG_HEADER_SIZE, PieceLog, isWholeAt } from './piece-log.js';
import { decodePiece, encodePiece, type Piece } from './pieces.js';
import {
  decodeWalHeader,
  encodeWalObject,
  readHeaderChunk,
  type WalFile,
  type WalHeader,
} from './wal-object.js';

/**
 * The first release knows nothing of pieces, and would end a recovery before them without a word. But
 * it reads saved WAL, and refuses an object that holds another name, quoting that. Only format 1
 * needs such a note, but an upgraded repository may still have one.
 */
const SIGNPOST =
  'only a note: that WAL was streamed into stream/. If it is still there, this pgmuster is too old to read it';

/** In a bucket, so many pieces are replaced by one, which bounds what a restore must fetch. */
const MERGED_PIECES = 200;

const PARALLEL_READS = 16;

/** A segment as far as its pieces follow each other from its start. The rest is zeros. */
export interface StreamedSegment extends WalFile {
  readonly length: number;
  /** More of it was stored, and is missing or damaged. */
  readonly isBroken: boolean;
}

/** Stores one segment as it grows. */
export interface TailWriter extends AsyncDisposable {
  /** Whether calls may be under way together. */
  readonly allowsOverlap: boolean;
  /** Makes a range of the segment durable. It begins within what is, or is about to be. */
  store(segment: Buffer, from: number, to: number): Promise<void>;
}

/**
 * The segments that are still being written, as a stream has stored them. Apart from its pieces, each
 * has a witness, so that their loss is not taken for the end of WAL: in format 1 a note among the
 * saved WAL, and in format 2 an empty mark.
 */
export class StreamStore {
  constructor(
    private readonly objects: Objects,
    private readonly segmentSize: number,
  ) {}

  /** The segments that have pieces, or a witness that they had. */
  async names(): Promise<string[]> {
    const { store } = this.objects;
    const [saved, marked, listed] = await Promise.all([
      store.children(SAVED_WAL_PREFIX),
      this.marked(),
      // A bucket's past has every piece that was ever streamed, so there the witnesses lead the way.
      store.capabilities.versioning?.asOf === undefined ? store.list(STREAM_PREFIX) : [],
    ]);
    const names = new Set([...marked, ...segmentsAmong(listed.map((key) => key.split('/')[1]!))]);
    const others = segmentsAmong(saved).filter((name) => !names.has(name));
    await mapConcurrently(others, PARALLEL_READS, async (name) => {
      if (await this.readNote(name)) names.add(name);
    });
    return [...names].sort();
  }

  /** Undefined when nothing of it has been streamed. */
  async read(name: string, reuse?: Buffer): Promise<StreamedSegment | undefined> {
    // The writer replaces pieces by longer ones, and a log may be read in the middle of a write.
    for (let attempt = 1; ; attempt++) {
      const segment = await this.assemble(
        name,
        reuse?.subarray(0, this.segmentSize).fill(0) ?? Buffer.alloc(this.segmentSize),
      );
      if (!segment?.isBroken || attempt === 3) return segment;
    }
  }

  writer(name: string): TailWriter {
    const { objects } = this;
    const { directory } = objects.store.capabilities;
    const inner =
      directory === undefined ? objectWriter(objects, name) : logWriter(objects, directory, name);
    let posted: Promise<unknown> | undefined;
    return {
      ...inner,
      store: async (segment, from, to) => {
        await inner.store(segment, from, to);
        // After the first piece, so that it never stands alone, and before that is acknowledged.
        await (posted ??= objects.format === 2 ? this.mark(name) : this.postSign(name));
      },
    };
  }

  /** For a segment that is archived, or no longer needed. */
  async remove(name: string): Promise<void> {
    const { store, format } = this.objects;
    // The witness goes first, since the pieces are what leads here. Once the segment is whole, no saved copy counts.
    await store.delete([
      SAVED_WAL_PREFIX + name,
      ...(format === 2 ? [STREAM_MARKS_PREFIX + name] : []),
    ]);
    await store.deletePrefix(prefixOf(name));
  }

  /** The header of the note that format 1 has beside a segment's pieces. */
  readNote(name: string): Promise<WalHeader | undefined> {
    const key = SAVED_WAL_PREFIX + name;
    return unlessCorrupt(
      readHeaderChunk(this.objects, key).then(
        (first) => first && decodeWalHeader(first, SIGNPOST, key),
      ),
    );
  }

  /** The segments that have the mark of format 2. */
  async marked(): Promise<string[]> {
    const { store, format } = this.objects;
    return format === 2 ? segmentsAmong(await store.children(STREAM_MARKS_PREFIX)) : [];
  }

  mark(name: string): Promise<boolean> {
    return this.objects.store.create(STREAM_MARKS_PREFIX + name, Buffer.alloc(0));
  }

  private async hasWitness(name: string): Promise<boolean> {
    return (await this.marked()).includes(name) || (await this.readNote(name)) !== undefined;
  }

  private postSign(name: string): Promise<boolean> {
    const { store, cipher } = this.objects;
    const key = SAVED_WAL_PREFIX + name;
    const note = { name: SIGNPOST, bytes: Buffer.alloc(0), writtenAt: Date.now() };
    return store.create(key, encodeWalObject(note, { key, cipher }, false));
  }

  private async assemble(name: string, bytes: Buffer): Promise<StreamedSegment | undefined> {
    const { store, cipher } = this.objects;
    const keys = await store.list(prefixOf(name));
    const ranges: Array<{ from: number; to: number; receivedAt: number }> = [];
    let promised = 0;
    let touched = 0;
    let agreed = this.segmentSize;
    const filled: Span[] = [];

    for await (const [key, object = Buffer.alloc(0)] of loadAhead(keys, PARALLEL_READS, (one) =>
      store.get(one),
    )) {
      const isLog = key.endsWith('.log');
      let read = isLog ? LOG_HEADER_SIZE : 0;
      try {
        for (const placed of splitChunks(object, { key, cipher }, read)) {
          const piece = decodePiece(placed, this.segmentSize);
          agreed = Math.min(agreed, firstDisagreement(piece, bytes, filled));
          const to = piece.offset + piece.bytes.copy(bytes, piece.offset);
          ranges.push({ from: piece.offset, to, receivedAt: piece.receivedAt });
          touched = Math.max(touched, to);
          const last = filled.at(-1);
          if (last?.to === piece.offset) last.to = to;
          else filled.push({ from: piece.offset, to });
          read += placed.chunk.length;
        }
      } catch (error) {
        if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      }
      if (!isLog) promised = Math.max(promised, parseInt(key.slice(-8), 16) || 0);
      else if (!isWholeAt(object, read)) promised = Infinity;
    }

    let length = 0;
    let writtenAt = 0;
    for (const { from, to, receivedAt } of ranges.sort((a, b) => a.from - b.from)) {
      if (from > length || to <= length) continue;
      length = to;
      writtenAt = receivedAt;
    }
    length = Math.min(length, agreed);
    promised = Math.max(promised, touched);
    if (promised === 0 && !(await this.hasWitness(name))) return undefined;
    const isBroken = length === 0 || length < Math.min(promised, this.segmentSize);
    return { name, bytes: bytes.fill(0, length, touched), length, writtenAt, isBroken };
  }
}

interface Span {
  readonly from: number;
  to: number;
}

/** Where a piece first differs from those before it, as one of another history does. Infinity if nowhere. */
function firstDisagreement(
  { offset, bytes }: Piece,
  segment: Buffer,
  filled: readonly Span[],
): number {
  let first = Infinity;
  for (const span of filled) {
    const from = Math.max(span.from, offset);
    const to = Math.min(span.to, offset + bytes.length);
    if (from >= to) continue;
    const overlap = bytes.subarray(from - offset, to - offset);
    if (overlap.equals(segment.subarray(from, to))) continue;
    first = Math.min(first, from + overlap.findIndex((byte, i) => byte !== segment[from + i]));
  }
  return first;
}

function segmentsAmong(names: readonly string[]): string[] {
  return names.filter((name) => walFileKind(name) === 'segment');
}

export function prefixOf(name: string): string {
  return `${STREAM_PREFIX}${name}/`;
}

function pieceOf(segment: Buffer, from: number, to: number): Piece {
  return { offset: from, bytes: segment.subarray(from, to), receivedAt: Date.now() };
}

function logWriter(objects: Objects, directory: string, name: string): TailWriter {
  const key = `${prefixOf(name)}${randomBytes(8).toString('hex')}.log`;
  let log: PieceLog | undefined;
  return {
    allowsOverlap: false,
    async store(segment, from, to) {
      const piece = pieceOf(segment, from, to);
      if (log) await log.append(piece);
      else log = await PieceLog.create(objects, directory, key, piece);
    },
    [Symbol.asyncDispose]: async () => log?.[Symbol.asyncDispose](),
  };
}

/** An object is named after its range, so that one which is cut short shows. */
function objectWriter({ store, cipher }: Objects, name: string): TailWriter {
  const hex = (offset: number): string => offset.toString(16).toUpperCase().padStart(8, '0');
  const put = async (segment: Buffer, from: number, to: number): Promise<string> => {
    const key = `${prefixOf(name)}${hex(from)}-${hex(to)}`;
    await store.put(key, encodePiece(pieceOf(segment, from, to), { key, offset: 0, cipher }));
    return key;
  };

  const unmerged: Array<{ key: string; from: number; to: number }> = [];
  let merging: Promise<unknown> = Promise.resolve();
  const merge = async (segment: Buffer, pieces: typeof unmerged): Promise<void> => {
    const from = Math.min(...pieces.map((piece) => piece.from));
    const merged = await put(segment, from, Math.max(...pieces.map((piece) => piece.to)));
    await store.delete(pieces.map(({ key }) => key).filter((key) => key !== merged));
  };

  return {
    allowsOverlap: true,
    async store(segment, from, to) {
      unmerged.push({ key: await put(segment, from, to), from, to });
      // Pieces that are left unmerged only cost requests.
      if (unmerged.length >= MERGED_PIECES) {
        merging = Promise.allSettled([merging, merge(segment, unmerged.splice(0))]);
      }
    },
    async [Symbol.asyncDispose]() {
      await merging;
    },
  };
}
