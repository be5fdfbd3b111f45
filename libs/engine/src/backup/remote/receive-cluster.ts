import { MIB } from '#common/units';
import type { BaseBackup } from '#postgres/client/base-backup';
import { badBackup } from '#postgres/client/wire';
import { CONTROL_FILE } from '#postgres/cluster/control-file';
import { PAGE_SIZE, type ClusterFile } from '#postgres/cluster/data-directory';
import { readIncrementalHeader } from '#postgres/cluster/incremental-file';
import { TarReader, type TarEntry } from '#postgres/cluster/tar-reader';
import { changedRuns } from '#postgres/wal/block-changes';
import { SLICE_PAGES, SLICE_SIZE } from '#repository/packs/page-group';

import type { FileCopy } from '../../copy/file-copy.js';
import { sliceLength } from '../../pool/batches.js';
import { Entries, LABEL_FILE, type EntryRules } from './entries.js';
import { ReceivedBatches } from './received-batches.js';

/** Without these no server starts, and the server passes over any of them that is a link. */
const NEEDED_FILES = ['PG_VERSION', CONTROL_FILE, LABEL_FILE];
const NEEDED_DIRECTORIES = ['base', 'pg_xact', 'pg_multixact', 'pg_tblspc', 'pg_wal'];

/** The room for copies of the small files that are looked into: the control file, and the settings. */
const ROOM_FOR_SMALL_FILES = 4 * MIB;

export interface ReceiveRequest extends Omit<EntryRules, 'archives'> {
  /** The lengths, in the parent, of the files of which the server may send only the changes. */
  readonly offered: ReadonlyMap<string, number>;
  /** How many threads store. */
  readonly lanes: number;
  readonly onWarning: (message: string) => void;
  readonly onBytes: (bytes: number) => void;
}

export interface ReceivedCluster {
  readonly entries: Entries;
  /** By path: the control file, and the settings files as far as there was room for them. */
  readonly smallFiles: ReadonlyMap<string, Buffer>;
}

type Source = Pick<BaseBackup, 'archives' | 'nextArchive' | 'read'>;
type Target = Pick<FileCopy, 'addDirectory' | 'announce' | 'storeReceived'>;

/** Takes the archives of a base backup apart, and has their files stored. Each byte is copied once. */
export async function receiveCluster(
  source: Source,
  copy: Target,
  request: ReceiveRequest,
): Promise<ReceivedCluster> {
  const entries = new Entries({ ...request, archives: source.archives });
  await using batches = new ReceivedBatches(request.lanes, (slices) => copy.storeReceived(slices));
  const receiver = new FileReceiver(new TarReader(source), copy, batches, request);

  for (let archive; (archive = await source.nextArchive());) {
    for (let entry; (entry = await receiver.tar.next());) {
      const placed = entries.place(archive, entry);
      if (placed.kind === 'left out') {
        if (placed.warning) request.onWarning(placed.warning);
      } else if (placed.kind === 'directory') {
        copy.addDirectory({ path: placed.path, mode: entry.mode | 0o700 });
      } else if (placed.path === LABEL_FILE) await receiver.label(entry);
      else if (placed.kind === 'file') await receiver.whole(placed.path, entry);
      else await receiver.changes(placed.path, entry);
    }
  }

  const lacking =
    NEEDED_FILES.find((path) => !entries.has(path, 'file')) ??
    NEEDED_DIRECTORIES.find((path) => !entries.has(path, 'directory'));
  if (lacking) throw badBackup(`it lacks "${lacking}"`);
  // A tablespace that lies in pg_tblspc itself has no link, and the server does not send its folder.
  for (const { oid, location } of source.archives) {
    const path = `pg_tblspc/${oid}`;
    if (oid === null || location !== null || entries.has(path, 'directory')) continue;
    copy.addDirectory({ path, mode: 0o700 });
  }
  await batches.finish();
  return { entries, smallFiles: receiver.smallFiles };
}

class FileReceiver {
  readonly smallFiles = new Map<string, Buffer>();

  private room = ROOM_FOR_SMALL_FILES;

  constructor(
    readonly tar: TarReader,
    private readonly copy: Target,
    private readonly batches: ReceivedBatches,
    private readonly request: ReceiveRequest,
  ) {}

  async whole(path: string, entry: TarEntry): Promise<void> {
    const file = this.announce(path, entry, entry.size);
    const isKept =
      path === CONTROL_FILE
        ? file.size <= PAGE_SIZE
        : path.endsWith('.conf') && file.size <= this.room;

    for (let number = 0; number * SLICE_SIZE < file.size; number++) {
      const length = sliceLength(file.size, number);
      const bytes = await this.batches.add({ file, number, length, only: undefined }, length);
      await this.tar.read(bytes);
      this.request.onBytes(length);
      if (!isKept) continue;
      this.smallFiles.set(path, Buffer.from(bytes));
      this.room -= length;
    }
  }

  /** What is stored is a whole cluster, and no server starts on a label that says otherwise. */
  async label(entry: TarEntry): Promise<void> {
    if (entry.size === 0 || entry.size > PAGE_SIZE) throw badBackup('its label is malformed');
    const sent = Buffer.alloc(entry.size);
    await this.tar.read(sent);
    const text = sent.toString('latin1').replace(/^INCREMENTAL FROM .*\n/gm, '');
    const { length } = text;
    const file = this.announce(LABEL_FILE, entry, length);
    const bytes = await this.batches.add({ file, number: 0, length, only: undefined }, length);
    bytes.write(text, 'latin1');
  }

  /** A block that is not sent is the parent's, or zeros where the file has grown without a word in the WAL. */
  async changes(path: string, entry: TarEntry): Promise<void> {
    const before = this.request.offered.get(path);
    if (before === undefined) throw badBackup(`it has only the changes to "${path}", unasked`);
    const sent = await readIncrementalHeader(this.tar, path, entry.size);
    const file = this.announce(path, entry, sent.totalBlocks * PAGE_SIZE);
    const kept = Math.min(sent.keptBlocks, before / PAGE_SIZE);
    const bitmap = new Uint8Array(Math.ceil(sent.totalBlocks / 8));
    for (const block of sent.blocks) bitmap[block >> 3]! |= 1 << (block & 7);

    for (let number = 0, next = 0; number * SLICE_SIZE < file.size; number++) {
      const first = number * SLICE_PAGES;
      const length = sliceLength(file.size, number);
      const only = {
        bitmap: bitmap.slice(first / 8, (first + SLICE_PAGES) / 8),
        limit: Math.max(0, kept - first),
      };
      if (only.limit * PAGE_SIZE >= length && !only.bitmap.some(Boolean)) continue;
      const blocks = [...changedRuns(only, length / PAGE_SIZE)].flatMap(([from, end]) =>
        Array.from({ length: end - from }, (_, i) => first + from + i),
      );

      const size = blocks.length * PAGE_SIZE;
      const bytes = await this.batches.add({ file, number, length, only }, size);
      for (const [slot, block] of blocks.entries()) {
        const page = bytes.subarray(slot * PAGE_SIZE, (slot + 1) * PAGE_SIZE);
        if (block === sent.blocks[next]) {
          await this.tar.read(page);
          next++;
        } else page.fill(0);
      }
      this.request.onBytes(size);
    }
  }

  /** With no inode and no ctime, a later backup on the host never takes the file for unchanged. */
  private announce(path: string, { mode, mtime }: TarEntry, size: number): ClusterFile {
    const file = { path, size, mode: mode | 0o400, inode: 0, mtime, ctime: 0 };
    this.copy.announce(file);
    return file;
  }
}
