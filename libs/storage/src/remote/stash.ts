import { constants } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';

import type { Extent } from './read-ahead.js';

/** Linux makes a file without a name, which nobody sees and no kill leaves behind. */
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;

interface Entry {
  readonly start: number;
  readonly length: number;
  /** The object ends here. */
  readonly isLast: boolean;
  readonly position: number;
}

/**
 * Keeps on a local disk what has been fetched of objects that never change, so that a second reading
 * costs no request. It may lose anything, and its readers verify what they get as ever.
 */
export class Stash implements AsyncDisposable {
  private readonly entries = new Map<string, Entry[]>();
  private size = 0;

  private constructor(
    private readonly file: FileHandle,
    private room: number,
  ) {}

  /** Undefined where the file system cannot have such a file. */
  static async open(directory: string, room: number): Promise<Stash | undefined> {
    const file = await open(directory, O_TMPFILE | constants.O_RDWR, 0o600).catch(() => undefined);
    return file && new Stash(file, room);
  }

  async add(key: string, start: number, bytes: Buffer, isLast: boolean): Promise<void> {
    const { length } = bytes;
    if (this.size + length > this.room) return;
    const position = this.size;
    this.size += length;

    const written = await this.file.write(bytes, 0, length, position).catch(() => undefined);
    if (written?.bytesWritten !== length) return void (this.room = 0);
    if (!this.entries.has(key)) this.entries.set(key, []);
    this.entries.get(key)!.push({ start, length, isLast, position });
  }

  has(extent: Extent): boolean {
    return this.entryFor(extent) !== undefined;
  }

  /** With an `end` of Infinity, up to the object's end. */
  async read(extent: Extent): Promise<Buffer | undefined> {
    const entry = this.entryFor(extent);
    if (!entry) return undefined;

    const skipped = extent.start - entry.start;
    const bytes = Buffer.allocUnsafeSlow(
      Math.min(extent.end - extent.start, entry.length - skipped),
    );
    const got = await this.file
      .read(bytes, 0, bytes.length, entry.position + skipped)
      .catch(() => undefined);
    return got?.bytesRead === bytes.length ? bytes : undefined;
  }

  forget(key: string): void {
    this.entries.delete(key);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.room = 0;
    this.entries.clear();
    await this.file.close();
  }

  private entryFor({ key, start, end }: Extent): Entry | undefined {
    return this.entries
      .get(key)
      ?.find(
        (entry) =>
          entry.start <= start &&
          start <= entry.start + entry.length &&
          (entry.isLast || end <= entry.start + entry.length),
      );
  }
}
