import { AFTER_PG_UPGRADE } from '#catalog/generations';
import { mapConcurrently } from '#common/concurrency';
import { PgmusterError, unlessCorrupt } from '#common/errors';
import { freeNow } from '#common/memory';
import { MIB } from '#common/units';
import { parseHistory, type History } from '#postgres/wal/timeline';
import {
  parseSegmentName,
  segmentStart,
  timelineOfName,
  walFileKind,
} from '#postgres/wal/wal-name';
import { readSegmentHeader } from '#postgres/wal/wal-page';
import { extentOf } from '#postgres/wal/wal-reader';
import type { ObjectStore } from '#storage/object-store';

import type { ClusterIdentity } from '../description.js';
import { HISTORY_PREFIX, SAVED_WAL_PREFIX } from '../layout.js';
import type { Objects } from '../objects.js';
import { WalNames, archivedKey, walNamesIn } from './wal-names.js';
import {
  decodeWalHeader,
  decodeWalObject,
  encodeWalObject,
  readHeaderChunk,
  type WalFile,
  type WalHeader,
} from './wal-object.js';

/**
 * "archived" is what the server's archiver handed over. "saved" is what a restore found in the
 * pg_wal that it was about to replace; such a segment may be unfinished, so it is kept apart.
 */
export type WalOrigin = 'archived' | 'saved';

/** Each WAL file of the cluster, once. */
export class WalStore {
  readonly names: WalNames;

  private readonly store: ObjectStore;
  private readonly ahead = new Map<string, Promise<Buffer | undefined>>();
  /** A timeline's history never changes, and in a bucket each costs a request. */
  private readonly knownHistories = new Map<string, WalFile>();

  constructor(
    private readonly objects: Objects,
    private readonly cluster: ClusterIdentity,
  ) {
    this.store = objects.store;
    this.names = new WalNames(objects, cluster.walSegmentSize);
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
        hint: 'Two servers archive the same timeline here. Turn archive_mode off on the copy. If its WAL came first, docs/wal.md says how to take that out.',
      });
    }

    await this.store.put(key, object);
    return object.length;
  }

  /** The object that stands for an archived or a saved file, in `reuse` if that is large enough. */
  encode(origin: WalOrigin, file: WalFile, compress: boolean, reuse?: Buffer): Buffer {
    const place = { key: keyOf(origin, file.name), cipher: this.objects.cipher };
    return encodeWalObject(file, place, compress, reuse);
  }

  /** Stores what `encode` has made of a checked file. False when the name is taken. */
  archiveEncoded(name: string, object: Uint8Array, after?: Promise<unknown>): Promise<boolean> {
    return this.store.create(keyOf('archived', name), object, { after });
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
  async read(origin: WalOrigin, name: string, reuse?: Buffer): Promise<WalFile | undefined> {
    const key = keyOf(origin, name);
    const known = this.knownHistories.get(key);
    if (known) return { ...known, bytes: Buffer.from(known.bytes) };

    const fetching = this.ahead.get(key) ?? this.store.get(key);
    this.ahead.delete(key);
    const object = await fetching;
    const file =
      object && decodeWalObject(object, name, { key, cipher: this.objects.cipher }, reuse);
    if (object && object.length >= MIB) freeNow(object);
    if (file && key.startsWith(HISTORY_PREFIX) && this.store.capabilities.hasCostlyRequests) {
      this.knownHistories.set(key, { ...file, bytes: Buffer.from(file.bytes) });
    }
    return file;
  }

  /** Begins to fetch these archived files for `read`, and forgets the others that were asked for. */
  fetchAhead(names: readonly string[]): void {
    const keys = names.map((name) => keyOf('archived', name));
    for (const key of this.ahead.keys()) if (!keys.includes(key)) this.ahead.delete(key);
    for (const key of keys.filter((one) => !this.ahead.has(one))) {
      this.ahead.set(key, this.store.get(key));
      // One that is never read has failed nobody.
      this.ahead.get(key)!.catch(() => {});
    }
  }

  /** An archived file as it is stored, for `decode`. */
  fetch(name: string): Promise<Buffer | undefined> {
    return this.store.get(keyOf('archived', name));
  }

  /** The same, if that needs no request. */
  async fetched(name: string): Promise<Buffer | undefined> {
    return this.store.capabilities.readCache?.stashed(keyOf('archived', name));
  }

  decode(name: string, object: Buffer, reuse?: Buffer): WalFile {
    return decodeWalObject(
      object,
      name,
      { key: keyOf('archived', name), cipher: this.objects.cipher },
      reuse,
    );
  }

  /** The size of the stored object, or undefined when there is none. */
  async storedSize(name: string): Promise<number | undefined> {
    return (await this.store.stat(keyOf('archived', name)))?.size;
  }

  async writtenAt(name: string): Promise<number | undefined> {
    return (await this.header(name))?.writtenAt;
  }

  /** Of an archived file, without fetching the rest. */
  async header(name: string): Promise<WalHeader | undefined> {
    const key = keyOf('archived', name);
    const first = await readHeaderChunk(this.objects, key);
    return first && decodeWalHeader(first, name, key);
  }

  /** The names of the archived or of the saved files, sorted. Archived history files are listed by `historyNames`. */
  async list(origin: WalOrigin): Promise<string[]> {
    return origin === 'saved'
      ? walNamesIn(await this.store.list(SAVED_WAL_PREFIX))
      : this.names.all();
  }

  async historyNames(): Promise<string[]> {
    const names = await this.store.children(HISTORY_PREFIX);
    return names.filter((name) => walFileKind(name) === 'history');
  }

  /** Timeline 1 and each timeline whose history file is stored and whole. */
  async histories(): Promise<Map<number, History>> {
    const histories = new Map<number, History>([[1, { timeline: 1, ancestors: [] }]]);
    for (const { name, bytes } of await this.historyFiles(await this.historyNames())) {
      histories.set(timelineOfName(name), parseHistory(timelineOfName(name), bytes.toString()));
    }
    return histories;
  }

  /** Those of them that are whole, read side by side. */
  async historyFiles(names: readonly string[]): Promise<WalFile[]> {
    const files = await mapConcurrently(names, 32, (name) => this.readIfWhole('archived', name));
    return files.filter((file) => file !== undefined);
  }

  async remove(origin: WalOrigin, names: readonly string[]): Promise<void> {
    await this.store.delete(names.map((name) => keyOf(origin, name)));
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
        hint: `${AFTER_PG_UPGRADE} Any other cluster needs an archive directory and a repository of its own.`,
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

  private readIfWhole(origin: WalOrigin, name: string): Promise<WalFile | undefined> {
    return unlessCorrupt(this.read(origin, name));
  }
}

export function keyOf(origin: WalOrigin, name: string): string {
  if (origin === 'saved') return SAVED_WAL_PREFIX + name;
  if (walFileKind(name) === 'history') return HISTORY_PREFIX + name;
  return archivedKey(name);
}
