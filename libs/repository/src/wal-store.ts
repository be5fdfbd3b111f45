import { basename } from 'node:path';

import { PgmusterError, unlessCorrupt } from '#common/errors';
import { parseHistory, type History } from '#postgres/timeline';
import { parseSegmentName, segmentStart, timelineOfName, walFileKind } from '#postgres/wal-name';
import { readSegmentHeader } from '#postgres/wal-page';
import { extentOf } from '#postgres/wal-reader';
import type { ObjectStore } from '#storage/object-store';

import { streamChunks } from './chunk-sequence.js';
import type { ClusterIdentity } from './description.js';
import { HISTORY_PREFIX, SAVED_WAL_PREFIX, WAL_PREFIX } from './layout.js';
import type { Objects } from './objects.js';
import { decodeWalHeader, decodeWalObject, encodeWalObject, type WalFile } from './wal-object.js';

/**
 * "archived" is what the server's archiver handed over. "saved" is what a restore found in the
 * pg_wal that it was about to replace; such a segment may be unfinished, so it is kept apart.
 */
export type WalShelf = 'archived' | 'saved';

/** More than the first chunk of a WAL object takes. */
const HEADER_ROOM = 512;

/** Each WAL file of the cluster, once. */
export class WalStore {
  private readonly store: ObjectStore;

  constructor(
    private readonly objects: Objects,
    private readonly cluster: ClusterIdentity,
  ) {
    this.store = objects.store;
  }

  /** Stores a file durably, and returns the bytes that this added. The same file again adds 0. */
  async archive(file: WalFile, compress: boolean): Promise<number> {
    this.assertOwn(file);
    const key = keyOf('archived', file.name);
    const object = this.encode('archived', file, compress);
    if (await this.store.create(key, object)) return object.length;

    const stored = await this.readIfWhole('archived', file.name);
    if (stored?.bytes.equals(file.bytes)) return 0;
    if (stored && walFileKind(file.name) === 'partial') {
      // Each server that leaves a timeline archives the segment as far as it had it.
      if (extentOf(stored.bytes).end >= extentOf(file.bytes).end) return 0;
    } else if (stored) {
      throw new PgmusterError('WAL_CONFLICT', `${file.name} is already stored with other content`, {
        facts: { file: file.name },
        hint: 'Two servers archive the same timeline here. Turn archive_mode off on the copy.',
      });
    }

    await this.store.put(key, object);
    return object.length;
  }

  /** The object that stands for a file on a shelf, in `reuse` if that is large enough. */
  encode(shelf: WalShelf, file: WalFile, compress: boolean, reuse?: Buffer): Buffer {
    const place = { key: keyOf(shelf, file.name), cipher: this.objects.cipher };
    return encodeWalObject(file, place, compress, reuse);
  }

  /** Stores what `encode` has made of a checked file. False when the name is taken. */
  archiveEncoded(name: string, object: Uint8Array): Promise<boolean> {
    return this.store.create(keyOf('archived', name), object);
  }

  /** Keeps a file that was never archived, unless a longer segment of its name is already kept. */
  async save(file: WalFile): Promise<void> {
    this.assertOwn(file);
    const earlier = await this.readIfWhole('saved', file.name);
    const isSegment = walFileKind(file.name) === 'segment';
    if (earlier && isSegment && extentOf(earlier.bytes).end >= extentOf(file.bytes).end) return;
    await this.store.put(keyOf('saved', file.name), this.encode('saved', file, true));
  }

  /** The verified file, or undefined when it is certainly absent. */
  async read(shelf: WalShelf, name: string, reuse?: Buffer): Promise<WalFile | undefined> {
    const key = keyOf(shelf, name);
    const object = await this.store.get(key);
    return object && decodeWalObject(object, name, { key, cipher: this.objects.cipher }, reuse);
  }

  /** The size of the stored object, or undefined when there is none. */
  async storedSize(name: string): Promise<number | undefined> {
    return (await this.store.stat(keyOf('archived', name)))?.size;
  }

  async writtenAt(name: string): Promise<number | undefined> {
    const key = keyOf('archived', name);
    for await (const first of streamChunks(this.objects, key, HEADER_ROOM)) {
      return decodeWalHeader(first, name, key).writtenAt;
    }
    return undefined;
  }

  /** The names on a shelf, sorted. Archived history files are listed by `historyNames`. */
  async list(shelf: WalShelf): Promise<string[]> {
    const keys = await this.store.list(shelf === 'saved' ? SAVED_WAL_PREFIX : WAL_PREFIX);
    return keys.map((key) => basename(key)).filter((name) => walFileKind(name) !== undefined);
  }

  async historyNames(): Promise<string[]> {
    const names = await this.store.children(HISTORY_PREFIX);
    return names.filter((name) => walFileKind(name) === 'history');
  }

  /** Timeline 1 and each timeline whose history file is stored and whole. */
  async histories(): Promise<Map<number, History>> {
    const histories = new Map<number, History>([[1, { timeline: 1, ancestors: [] }]]);
    for (const name of await this.historyNames()) {
      const file = await this.readIfWhole('archived', name);
      const timeline = timelineOfName(name);
      if (file) histories.set(timeline, parseHistory(timeline, file.bytes.toString()));
    }
    return histories;
  }

  async remove(shelf: WalShelf, names: readonly string[]): Promise<void> {
    await this.store.delete(names.map((name) => keyOf(shelf, name)));
  }

  /** Refuses a file that is not what its name says, or is another cluster's. */
  assertOwn({ name, bytes }: Pick<WalFile, 'name' | 'bytes'>): void {
    const kind = walFileKind(name);
    if (kind === 'history') parseHistory(timelineOfName(name), bytes.toString());
    if (kind === 'history' || kind === 'backup') return;

    const { walSegmentSize, systemIdentifier } = this.cluster;
    const header = readSegmentHeader(bytes);
    if (header && header.systemIdentifier !== systemIdentifier) {
      throw new PgmusterError('WRONG_CLUSTER', `${name} is WAL of another cluster`, {
        facts: {
          file: name,
          systemIdentifier: String(header.systemIdentifier),
          repositorySystemIdentifier: String(systemIdentifier),
        },
        hint: 'Each cluster needs an archive directory and a repository of its own.',
      });
    }

    const address =
      kind && segmentStart(parseSegmentName(name, walSegmentSize).number, walSegmentSize);
    if (!header || header.address !== address || bytes.length !== walSegmentSize) {
      throw new PgmusterError('CORRUPT_DATA', `${name} is not a whole WAL segment of that name`, {
        facts: { file: name, size: bytes.length, segmentSize: walSegmentSize },
        hint: 'Check the archive_command and the disk that it copies to.',
      });
    }
  }

  private readIfWhole(shelf: WalShelf, name: string): Promise<WalFile | undefined> {
    return unlessCorrupt(this.read(shelf, name));
  }
}

function keyOf(shelf: WalShelf, name: string): string {
  if (shelf === 'saved') return SAVED_WAL_PREFIX + name;
  if (walFileKind(name) === 'history') return HISTORY_PREFIX + name;
  return `${WAL_PREFIX}${name.slice(0, 16)}/${name}`;
}
