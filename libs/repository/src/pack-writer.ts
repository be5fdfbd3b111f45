import { randomBytes } from 'node:crypto';

import { MIB } from '#common/units';
import type { ObjectWriter } from '#storage/object-store';

import { checksumOfChunk, chunkBuffer, encodeChunk } from './chunk.js';
import { packKey } from './layout.js';
import type { Objects } from './objects.js';
import { encodeIndex, type ChunkRef, type GroupRef } from './page-group.js';

/** A pack is closed after the group that takes it past this size. */
const PACK_TARGET_SIZE = 512 * MIB;

interface OpenPack {
  readonly name: string;
  readonly writer: ObjectWriter;
  size: number;
}

/** One thread's packs of one backup. It compresses the next chunk while the last is written. */
export class PackWriter {
  private readonly buffers = [chunkBuffer(), chunkBuffer()];
  private pack: OpenPack | undefined;
  private chunks: ChunkRef[] = [];
  private writing: Promise<void> = Promise.resolve();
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

    if (size >= PACK_TARGET_SIZE) await this.commit();
    return { ...index, backupId: this.backupId, pack: name };
  }

  /** Makes everything durable, and returns the number of bytes stored so far. */
  async commit(): Promise<number> {
    await this.writing;
    await using writer = this.pack?.writer;
    this.pack = undefined;
    await writer?.commit();
    return this.written;
  }

  private async append(plain: Uint8Array, codec: true | 'pages'): Promise<ChunkRef> {
    const pack = (this.pack ??= await this.openPack());
    const place = {
      key: packKey(this.backupId, pack.name),
      offset: pack.size,
      cipher: this.objects.cipher,
    };
    const chunk = encodeChunk(plain, this.buffers.reverse()[0]!, this.compress && codec, place);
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
