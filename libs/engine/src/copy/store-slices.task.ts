import { copyBytes } from '#common/copy-bytes';
import { hasErrno, unlessCorrupt } from '#common/errors';
import { BlockingFile } from '#common/files';
import { changedRuns, type ChangedBlocks } from '#postgres/wal/block-changes';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import { newestPages, type SliceSources } from '#repository/packs/chain-image';
import { checksum } from '#repository/checksum';
import { CHUNK_SIZE } from '#repository/packs/chunk';
import { PackWriter } from '#repository/packs/pack-writer';
import { SLICE_SIZE, pagesIn, type GroupRef, type Piece } from '#repository/packs/page-group';
import type { RateLimit } from '#storage/rate-limit';

import type { WorkerContext } from '../pool/worker-context.js';
import { PageCheck, type SuspectPage } from './page-check.js';

/** An INCR drops most pages, and must not creep up on the end of a chunk in tiny reads. */
const MIN_READ = CHUNK_SIZE / 2;

export interface SliceJob {
  readonly path: string;
  /** The file to read, or the bytes that reading it would give: of this slice, and only of `only`. */
  readonly source: string | Uint8Array;
  readonly number: number;
  /** As listed. A relation is cut or padded with zeros to this length; replay sets it right. */
  readonly length: number;
  /** Read to the real end instead: nothing would repair a settings file that was cut. */
  readonly toEnd: boolean;
  /** The pages to read, where the others are known to be the parent's. */
  readonly only: ChangedBlocks | undefined;
  readonly parent: SliceSources;
  /** What an interrupted run of this backup has stored of the slice, the latest first. */
  readonly earlier?: readonly Piece[];
  readonly checkPages: boolean;
}

interface StoreRequest {
  readonly backupId: string;
  readonly compress: boolean;
  /** The parent's chain, newest first. */
  readonly chain: readonly string[];
  readonly slices: readonly SliceJob[];
}

/** `reused` counts the pages that the earlier pieces have as they are now. */
type SliceResult = { read: number; firstSlot: number; count: number; reused: number } | 'vanished';
type Readable = { read(into: Buffer, position: number): number } & Disposable;

/** Stores, as one group, the pages of some slices whose hash is not that of the page that is stored. */
export async function storeSlices(
  worker: WorkerContext,
  request: StoreRequest,
): Promise<{
  group: GroupRef | undefined;
  results: SliceResult[];
  suspects: SuspectPage[];
  endsPack: boolean;
}> {
  const parentHashes = await loadParentHashes(worker, request);
  worker.packs ??= new PackWriter(worker.repository, request.backupId, request.compress);
  const check = new PageCheck(worker.pageBuffer);
  const group = new GroupBuilder(worker.packs, worker.pageBuffer.bytes, check, worker.limit);
  const results: SliceResult[] = [];

  for (const slice of request.slices) {
    using source = openSource(slice);
    const firstSlot = group.slots;
    const stored = {
      parent: parentHashes.get(slice.parent)!,
      earlier: await loadEarlierHashes(worker, slice),
      reused: 0,
    };
    const read = source && (await group.add(source, slice, stored));
    results.push(
      read === undefined
        ? 'vanished'
        : { read, firstSlot, count: group.slots - firstSlot, reused: stored.reused },
    );
  }
  return {
    group: await group.finish(),
    results,
    suspects: await check.confirm(),
    endsPack: worker.packs.isBetweenPacks,
  };
}

/** The hashes of a slice's pages as a restore would find them. */
interface StoredHashes {
  readonly parent: BigUint64Array;
  readonly earlier: ReadonlyMap<number, bigint> | undefined;
  reused: number;
}

/** Pieces of which one cannot be read count for nothing, and so stay out of the manifest. */
async function loadEarlierHashes(
  worker: WorkerContext,
  { earlier }: SliceJob,
): Promise<Map<number, bigint> | undefined> {
  if (!earlier) return undefined;
  await using reader = worker.packReader;
  const hashes = new Map<number, bigint>();
  for (const piece of earlier.toReversed()) {
    const index = await unlessCorrupt(reader.indexFor(piece));
    if (!index) return undefined;
    for (let slot = piece.firstSlot; slot < piece.firstSlot + piece.count; slot++) {
      hashes.set(index.pages[slot]!, index.hashes[slot]!);
    }
  }
  return hashes;
}

/** Returns the bytes that this thread has stored. */
export async function commitPacks(worker: WorkerContext, _: undefined): Promise<number> {
  const { packs } = worker;
  worker.packs = undefined;
  return (await packs?.commit()) ?? 0;
}

async function loadParentHashes(
  worker: WorkerContext,
  { chain, slices }: StoreRequest,
): Promise<Map<SliceSources, BigUint64Array>> {
  const parents = slices.map(({ parent }) => parent);
  const hashes = new Map(
    parents.map((parent) => [parent, new BigUint64Array(pagesIn(parent.length))]),
  );

  await using reader = worker.packReader;
  for await (const { slice, index, firstSlot, firstPage, count } of newestPages(
    reader,
    chain,
    parents,
  )) {
    hashes.get(slice)!.set(index.hashes.subarray(firstSlot, firstSlot + count), firstPage);
  }
  return hashes;
}

function openSource({ source }: SliceJob): Readable | undefined {
  if (typeof source !== 'string') {
    let done = 0;
    const read = (into: Buffer): number => {
      const part = source.subarray(done, done + into.length);
      copyBytes(part, into);
      done += part.length;
      return part.length;
    };
    return { read, [Symbol.dispose]: () => {} };
  }

  try {
    return new BlockingFile(source, 'r');
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return undefined;
    throw error;
  }
}

/** Files are read straight into the chunk being built, and unchanged pages are closed over. */
class GroupBuilder {
  private readonly pages: number[] = [];
  private readonly hashes: bigint[] = [];
  private filled = 0;

  constructor(
    private readonly packs: PackWriter,
    private readonly buffer: Buffer,
    private readonly check: PageCheck,
    private readonly limit: RateLimit | undefined,
  ) {}

  get slots(): number {
    return this.pages.length;
  }

  /** Returns the number of bytes read. */
  async add(source: Readable, slice: SliceJob, stored: StoredHashes): Promise<number> {
    const { only, toEnd, length } = slice;
    if (!only) return this.addRange(source, slice, stored, 0, toEnd ? SLICE_SIZE : length);

    let read = 0;
    for (const [first, end] of changedRuns(only, pagesIn(length))) {
      read += await this.addRange(source, slice, stored, first * PAGE_SIZE, end * PAGE_SIZE);
    }
    return read;
  }

  async finish(): Promise<GroupRef | undefined> {
    if (this.slots === 0) return undefined;
    if (this.filled > 0) await this.flush(this.filled);
    return this.packs.endGroup(Uint16Array.from(this.pages), BigUint64Array.from(this.hashes));
  }

  private async addRange(
    source: Readable,
    slice: SliceJob,
    stored: StoredHashes,
    from: number,
    to: number,
  ): Promise<number> {
    let done = from;
    while (done < to) {
      const at = this.filled;
      const wanted = Math.min(to - done, Math.max(CHUNK_SIZE - at, MIN_READ));
      const position = slice.number * SLICE_SIZE + done;
      const got = source.read(this.buffer.subarray(at, at + wanted), position);
      const length = slice.toEnd ? got : wanted;
      if (this.limit) await this.limit.spend('cluster', got);

      this.buffer.fill(0, at + got, at + pagesIn(length) * PAGE_SIZE);
      if (slice.checkPages) this.check.inspect(slice, position, at, got);
      this.keepChanged(done / PAGE_SIZE, pagesIn(length), stored);
      if (this.filled >= CHUNK_SIZE) await this.flush(CHUNK_SIZE);

      done += length;
      if (length < wanted) break;
    }
    return done - from;
  }

  private keepChanged(firstPage: number, count: number, stored: StoredHashes): void {
    const { buffer } = this;
    for (
      let page = firstPage, at = this.filled;
      page < firstPage + count;
      page++, at += PAGE_SIZE
    ) {
      const hash = checksum(buffer.subarray(at, at + PAGE_SIZE));
      const own = stored.earlier?.get(page);
      if (hash === own) stored.reused++;
      if (hash === (own ?? (page < stored.parent.length ? stored.parent[page] : undefined))) {
        continue;
      }

      if (at !== this.filled) buffer.copyWithin(this.filled, at, at + PAGE_SIZE);
      this.filled += PAGE_SIZE;
      this.pages.push(page);
      this.hashes.push(hash);
    }
  }

  private async flush(length: number): Promise<void> {
    await this.packs.addPages(this.buffer.subarray(0, length));
    this.buffer.copyWithin(0, length, this.filled);
    this.filled -= length;
  }
}
