import { corruptData } from '#common/errors';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import type { ObjectReader } from '#storage/object-store';

import {
  checksumOfChunk,
  chunkBuffer,
  damagedChunk,
  decodeChunk,
  payloadOf,
  verifyChunk,
  type ChunkPlace,
} from './chunk.js';
import { packKey } from '../layout.js';
import type { Objects } from '../objects.js';
import {
  SLOTS_PER_CHUNK,
  decodeIndex,
  type ChunkRef,
  type GroupIndex,
  type GroupRef,
  type Piece,
} from './page-group.js';

/**
 * Reads groups, keeping the last pack open and the last index and data chunk decoded. Callers go
 * through pieces in stored order, so that each chunk is read once.
 */
export class PackReader implements AsyncDisposable {
  private readonly stored = chunkBuffer();
  private readonly plain = chunkBuffer();
  private pack: { key: string; reader: ObjectReader } | undefined;
  private index: { checksum: bigint; value: GroupIndex } | undefined;
  private data: { checksum: bigint; pages: Buffer } | undefined;

  /** From a bucket, a chunk comes with those that follow it in its group, unless the reader is `exact`. */
  constructor(
    private readonly objects: Objects,
    public reach: 'ahead' | 'exact' = 'ahead',
  ) {}

  async indexOf(group: GroupRef): Promise<GroupIndex> {
    if (this.index?.checksum !== group.checksum) {
      this.data = undefined;
      const value = decodeIndex(await this.decode(group, group), this.placeOf(group, group));
      this.index = { checksum: group.checksum, value };
    }
    return this.index.value;
  }

  /** The index of a piece's group, checked to hold the piece. */
  async indexFor({ group, firstSlot, count }: Piece): Promise<GroupIndex> {
    const index = await this.indexOf(group);
    if (firstSlot + count > index.pages.length) {
      throw damagedChunk(this.placeOf(group, group), 'lacks pages that the manifest names');
    }
    return index;
  }

  /** The pages from `slot` to the end of its chunk. They last until the next call. */
  async pagesFrom(group: GroupRef, slot: number): Promise<Buffer> {
    const ref = (await this.indexOf(group)).chunks[Math.floor(slot / SLOTS_PER_CHUNK)]!;
    if (this.data?.checksum !== ref.checksum) {
      this.data = undefined;
      this.data = { checksum: ref.checksum, pages: await this.decode(group, ref) };
    }
    return this.data.pages.subarray((slot % SLOTS_PER_CHUNK) * PAGE_SIZE);
  }

  /** Checks every stored byte of a group, and returns how many there are. */
  async verifyGroup(group: GroupRef): Promise<number> {
    this.index = undefined;
    let bytes = group.length;
    for (const ref of (await this.indexOf(group)).chunks) {
      payloadOf(await this.fetch(group, ref), this.placeOf(group, ref));
      bytes += ref.length;
    }
    return bytes;
  }

  private async decode(group: GroupRef, ref: ChunkRef): Promise<Buffer> {
    return decodeChunk(await this.fetch(group, ref), this.plain, this.placeOf(group, ref));
  }

  private async fetch(group: GroupRef, ref: ChunkRef): Promise<Buffer> {
    const place = this.placeOf(group, ref);
    if (this.pack?.key !== place.key) {
      await this[Symbol.asyncDispose]();
      this.pack = { key: place.key, reader: await this.objects.store.openReader(place.key) };
    }

    const chunk = this.stored.subarray(0, ref.length);
    // The group's data chunks run up to its index.
    const until = this.reach === 'ahead' ? group.offset : undefined;
    if ((await this.pack.reader.read(ref.offset, chunk, until)) < ref.length) {
      throw corruptData(`"${place.key}" is missing or cut short`, { object: place.key });
    }
    verifyChunk(chunk, place);
    if (checksumOfChunk(chunk) !== ref.checksum) throw damagedChunk(place, 'belongs elsewhere');
    return chunk;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await using _reader = this.pack?.reader;
    this.pack = undefined;
  }

  private placeOf(group: GroupRef, { offset }: ChunkRef): ChunkPlace {
    return { key: packKey(group.backupId, group.pack), offset, cipher: this.objects.cipher };
  }
}
