import { randomBytes } from 'node:crypto';

import { MIB } from '#common/units';
import type { ObjectWriter } from '#storage/object-store';

import { CHUNK_CAPACITY, checksumOfChunk, encodeChunk } from './chunk.js';
import { packKey } from '../layout.js';
import type { Objects } from '../objects.js';
import { encodeIndex, type ChunkRef, type GroupRef } from './page-group.js';

/** A pack is closed after the group that takes it past this size. */
const PACK_TARGET_SIZE = 512 * MIB;

/** A kill loses the open packs of a backup in a bucket, so they grow only with what is stored already. */
const FIRST_REMOTE_SIZE = 4 * MIB;
const REMOTE_SHARE = 1 / 16;

/** How many of a thread's closed packs may be on their way. */
const MAX_COMMITTING = 3;

/** The page codec makes its input a little longer. Without room for the worst case of that, zstd works through a copy. */
const ROOM = CHUNK_CAPACITY + MIB / 8;

interface OpenPack {
  readonly name: string;
  readonly writer: ObjectWriter;
  size: number;
}

/** One thread's packs of one backup. It compresses the next chunk while the last is written. */
export class PackWriter {
  private beingWritten = Buffer.allocUnsafeSlow(ROOM);
  private free = Buffer.allocUnsafeSlow(ROOM);
  private pack: OpenPack | undefined;
  private chunks: ChunkRef[] = [];
  private writing: Promise<void> = Promise.resolve();
  private readonly committing: Array<Promise<void>> = [];
  private written = 0;

  constructor(
    private readonly objects: Objects,
    private readonly backupId: string,
    private readonly compress: boolean,
  ) {}

  /** Adds a data chunk to the current group. The caller may reuse `pages` afterwards. */
  async addPages(pages: Uint8Array): Promise<void> {
    this.chunks.push(await this.append(pages, 'pages'));
  }

  /** Ends the current group with its index. */
  async endGroup(pages: Uint16Array, hashes: BigUint64Array): Promise<GroupRef> {
    const index = await this.append(encodeIndex({ chunks: this.chunks, pages, hashes }), true);
    const { name, size } = this.pack!;
    this.chunks = [];

    if (size >= this.targetSize) await this.close(MAX_COMMITTING);
    return { ...index, backupId: this.backupId, pack: name };
  }

  /** Makes everything durable, and returns the number of bytes stored so far. */
  async commit(): Promise<number> {
    await this.close(0);
    return this.written;
  }

  /** Whether the last group has ended its pack. */
  get isBetweenPacks(): boolean {
    return this.pack === undefined;
  }

  private get targetSize(): number {
    if (!this.objects.store.capabilities.resumesBackups) return PACK_TARGET_SIZE;
    return Math.min(PACK_TARGET_SIZE, Math.max(FIRST_REMOTE_SIZE, this.written * REMOTE_SHARE));
  }

  /** Ends the open pack, and waits until only so many are not yet durable. */
  private async close(allowed: number): Promise<void> {
    await this.writing;
    const { pack } = this;
    this.pack = undefined;
    const commit = async (): Promise<void> => {
      await using writer = pack?.writer;
      await writer?.commit();
    };
    this.committing.push(commit());
    // A failure is thrown by the call that waits for this pack.
    this.committing.at(-1)!.catch(() => {});
    while (this.committing.length > allowed) await this.committing.shift();
  }

  /** The buffer for the next chunk: the one that the last chunk's write is not reading from. */
  private swapBuffers(): Buffer {
    const next = this.free;
    this.free = this.beingWritten;
    this.beingWritten = next;
    return next;
  }

  private async append(plain: Uint8Array, codec: true | 'pages'): Promise<ChunkRef> {
    const pack = (this.pack ??= await this.openPack());
    const place = {
      key: packKey(this.backupId, pack.name),
      offset: pack.size,
      cipher: this.objects.cipher,
    };
    const chunk = encodeChunk(plain, this.swapBuffers(), this.compress && codec, place);
    const ref = { offset: pack.size, length: chunk.length, checksum: checksumOfChunk(chunk) };
    pack.size += chunk.length;
    this.written += chunk.length;

    await this.writing;
    this.writing = pack.writer.append(chunk);
    // A failure is thrown by the next call that waits for this write.
    this.writing.catch(() => {});
    return ref;
  }

  private async openPack(): Promise<OpenPack> {
    const name = randomBytes(8).toString('hex');
    return {
      name,
      writer: await this.objects.store.openWriter(packKey(this.backupId, name)),
      size: 0,
    };
  }
}
