import { constants, fstatSync, writeSync } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';

import { corruptData } from '#common/errors';
import { withPath } from '#common/files';
import { KIB } from '#common/units';

import type { Objects } from '../objects.js';
import { encodePiece, type Piece } from './pieces.js';

/** A log begins with how far it is known to be durable, and that number's complement. */
export const LOG_HEADER_SIZE = 16;

/** Zeros are written ahead, since a write that makes a file longer waits for the file system's journal too. */
const GROWTH = 256 * KIB;

export function headerOf(length: number): Buffer {
  const header = Buffer.alloc(LOG_HEADER_SIZE);
  header.writeBigInt64LE(BigInt(length), 0);
  header.writeBigInt64LE(~BigInt(length), 8);
  return header;
}

/** What fails to read before this length is damage. After it, it is a write that a crash has cut. Infinity if the header is damaged. */
export function durableLengthOf(log: Buffer): number {
  const isSound = log.length >= LOG_HEADER_SIZE && log.readBigInt64LE(0) === ~log.readBigInt64LE(8);
  return isSound ? Number(log.readBigInt64LE(0)) : Infinity;
}

/** Whether a log's sound chunks, which end at `read`, are all that was durable. A torn header that has this very length counts. */
export function isWholeAt(log: Buffer, read: number): boolean {
  if (read >= durableLengthOf(log)) return true;
  return log.length >= LOG_HEADER_SIZE && log.readBigInt64LE(0) === BigInt(read);
}

/** In a directory, a segment's pieces are appended to one file: a file for each would take four syncs. */
export class PieceLog implements AsyncDisposable {
  private allocated: number;

  private constructor(
    private readonly objects: Objects,
    private readonly key: string,
    private readonly path: string,
    private readonly synced: FileHandle,
    private readonly unsynced: FileHandle,
    private length: number,
  ) {
    this.allocated = length;
  }

  /** The log appears with its `first` piece, since an empty one would look like a segment whose pieces are lost. */
  static async create(
    objects: Objects,
    directory: string,
    key: string,
    first: Piece,
  ): Promise<PieceLog> {
    const chunks = encodePiece(first, { key, offset: LOG_HEADER_SIZE, cipher: objects.cipher });
    const length = LOG_HEADER_SIZE + chunks.length;
    await objects.store.put(key, Buffer.concat([headerOf(length), chunks]));
    const path = join(directory, key);
    await using held = new AsyncDisposableStack();
    const synced = held.use(await open(path, constants.O_WRONLY | constants.O_DSYNC));
    const unsynced = await open(path, constants.O_WRONLY);
    held.move();
    return new PieceLog(objects, key, path, synced, unsynced, length);
  }

  /** Returns once the piece is durable. One call at a time, and none after a failure. */
  async append(piece: Piece): Promise<void> {
    const { key, length } = this;
    const chunks = encodePiece(piece, { key, offset: length, cipher: this.objects.cipher });
    const end = length + chunks.length;
    const data = end > this.allocated ? Buffer.concat([chunks], chunks.length + GROWTH) : chunks;
    try {
      for (let done = 0; done < data.length;) {
        done += (await this.synced.write(data, done, data.length - done, length + done))
          .bytesWritten;
      }
      writeSync(this.unsynced.fd, headerOf(end), 0, LOG_HEADER_SIZE, 0);
    } catch (error) {
      throw withPath(error, this.path);
    }
    if (fstatSync(this.synced.fd).nlink === 0) {
      throw corruptData(`"${key}" has been removed`, { object: key });
    }
    this.length = end;
    this.allocated = Math.max(this.allocated, length + data.length);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([this.synced.close(), this.unsynced.close()]);
  }
}
