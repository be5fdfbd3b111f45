import type { DataBackup } from '#catalog/backup-record';
import { SECOND, sum } from '#common/units';
import { changesIn, type BlockChanges, type ChangedBlocks } from '#postgres/wal/block-changes';
import {
  PAGE_SIZE,
  isRelationFile,
  type ClusterDirectory,
  type ClusterFile,
} from '#postgres/cluster/data-directory';
import { loadChainImage, type ChainImage } from '#repository/packs/chain-image';
import { extentsOf, groupsOf } from '#repository/packs/extents';
import { writeManifest, type ManifestRef, type StoredFile } from '#repository/packs/manifest';
import type { NotedPiece } from '#repository/packs/pack-notes';
import { SLICE_PAGES, SLICE_SIZE, type GroupRef } from '#repository/packs/page-group';

import type { Extent } from '#storage/remote/read-ahead';
import { trackProgress, type Operation } from '../operation.js';
import { batchSlices, sliceLength, type Slice } from '../pool/batches.js';
import type { SuspectPage } from './page-check.js';
import type { ReusablePacks } from './reusable-packs.js';
import type { SliceJob } from './store-slices.task.js';

/** File times are coarse. A write this close to the parent's start may have left no trace. */
const STAMP_MARGIN = 3 * SECOND;

/** A cluster of nothing but bad pages must not use up the memory. */
const MAX_SUSPECTS = 100_000;

export interface CopyOptions {
  readonly backupId: string;
  readonly compress: boolean;
  /** The parent's chain, newest first; empty for a FULL. */
  readonly chain: readonly DataBackup[];
  readonly rescan?: boolean;
  /** Since the parent's start. The other pages of the relations are then not read. */
  readonly changes?: BlockChanges;
  /** Verify PostgreSQL's checksums in the pages of relations. */
  readonly checkPages?: boolean;
  readonly reusable?: ReusablePacks;
}

/** Files to copy, under the paths that they have in the backup. */
export interface FileSet {
  readonly directories: readonly ClusterDirectory[];
  readonly files: readonly ClusterFile[];
  /** The absolute path from which one of them is read. */
  readonly locate: (path: string) => string;
}

/** A slice of a file that came over a connection. */
export interface ReceivedSlice extends Slice<ClusterFile> {
  /** Its pages in order: all of them, or those of `only`. */
  readonly bytes: Uint8Array;
  /** Set when the other pages are known to be the parent's. */
  readonly only: ChangedBlocks | undefined;
}

export interface CopyResult {
  readonly manifest: ManifestRef;
  readonly totalBytes: number;
  readonly readBytes: number;
  readonly storedBytes: number;
}

/** Copies files into one backup's packs, leaving out the pages that the parent has. */
export class FileCopy {
  /** Pages that failed their checksum, twice running if they could be read again. */
  readonly suspects: SuspectPage[] = [];
  /** How many more failed than `suspects` has room for. */
  unlistedSuspects = 0;

  private readonly directories: ClusterDirectory[] = [];
  private readonly groups: GroupRef[] = [];
  private readonly files = new Map<string, StoredFile>();
  private readBytes = 0;
  private parentFiles: ReadonlyMap<string, StoredFile> = new Map();

  private constructor(
    private readonly op: Operation,
    private readonly options: CopyOptions,
    private readonly loading: Promise<ChainImage>,
  ) {
    // Whoever adds a file hears of a failure.
    loading.catch(() => {});
  }

  /** The parent's manifests are read while the caller lists the files. */
  static begin(op: Operation, options: CopyOptions): FileCopy {
    return new FileCopy(op, options, loadChainImage(op.repository, options.chain));
  }

  /** The files of the parent backup. */
  async parent(): Promise<ReadonlyMap<string, StoredFile>> {
    return (this.parentFiles = (await this.loading).files);
  }

  async addFiles({ directories, files, locate }: FileSet): Promise<void> {
    if (directories.length + files.length === 0) return;
    await this.parent();
    for (const directory of directories) this.directories.push(directory);
    // In place: a copy of each would double the memory that the list takes.
    for (const file of files) this.files.set(file.path, Object.assign(file, { pieces: [] }));

    const toRead = files.filter((file) => !this.isUnchanged(file));
    if (toRead.length === 0) return;
    const advance = trackProgress(
      this.op,
      'copy',
      sum(toRead, ({ size }) => size),
    );

    const jobsOf = (batch: ReadonlyArray<Slice<ClusterFile>>): SliceJob[] =>
      batch.map((slice) => this.jobFor(slice, locate(slice.file.path))).filter(hasWork);
    const needs = (batch: ReadonlyArray<Slice<ClusterFile>>): Extent[] =>
      extentsOf(
        groupsOf(
          jobsOf(batch).flatMap(({ parent, earlier = [] }) => [parent, { pieces: earlier }]),
        ),
        'index',
      );

    await this.op.pool.mapReading(batchSlices(toRead), this.op.signal, needs, async (batch) => {
      const jobs = jobsOf(batch);
      if (jobs.length > 0) await this.store(jobs);
      advance(sum(batch, ({ length }) => length));
    });
  }

  /** Adds a small file whose content does not come from the listing. */
  async addFile(path: string, content: Buffer): Promise<void> {
    await this.parent();
    const mode = this.files.get('PG_VERSION')?.mode ?? 0o600;
    const file = { path, mode, size: content.length, inode: 0, mtime: 0, ctime: 0 };
    this.files.set(path, { ...file, pieces: [] });
    const job = this.jobFor({ file, number: 0, length: content.length }, content);
    // In a bucket, comparing it would cost more than storing it.
    const whole = { parent: { path, length: 0, pieces: [] }, earlier: undefined };
    await this.store([
      this.op.repository.capabilities.hasCostlyRequests ? { ...job, ...whole } : job,
    ]);
  }

  addDirectory(directory: ClusterDirectory): void {
    this.directories.push(directory);
  }

  /** Adds a file whose content is for `storeReceived` to bring. */
  announce(file: ClusterFile): void {
    this.files.set(file.path, Object.assign(file, { pieces: [] }));
  }

  async storeReceived(slices: readonly ReceivedSlice[]): Promise<void> {
    await this.parent();
    await this.store(
      slices.map((slice) => {
        const { bytes, only } = slice;
        const job = this.jobFor(slice, bytes);
        // What an interrupted run has stored can be used only where every page is compared with it.
        return { ...job, toEnd: false, only, earlier: only ? undefined : job.earlier };
      }),
    );
  }

  /** Makes the packs durable, then the manifest. */
  async commit(name: ManifestRef['name']): Promise<CopyResult> {
    const { op, readBytes } = this;
    // A restore makes them in this order. A server sends a tablespace's before the one that holds them.
    const directories = this.directories.toSorted((a, b) => a.path.length - b.path.length);
    const { reusable } = this.options;
    const groups = [...this.groups, ...(reusable?.used ?? [])];
    const packBytes = await op.pool.runOnEach('commitPacks', undefined);
    const files = [...this.files.values()];
    const manifest = await writeManifest(op.repository, this.options.backupId, name, {
      directories,
      groups,
      files,
    });

    const storedBytes =
      sum(packBytes, (bytes) => bytes) + manifest.size + (reusable?.keptBytes ?? 0);
    return { manifest, totalBytes: sum(files, ({ size }) => size), readBytes, storedBytes };
  }

  private isUnchanged(file: ClusterFile): boolean {
    const before = this.parentFiles.get(file.path);
    return (
      before !== undefined &&
      !this.options.rescan &&
      before.size === file.size &&
      before.inode === file.inode &&
      before.mtime === file.mtime &&
      before.ctime === file.ctime &&
      file.ctime < this.options.chain[0]!.startedAt - STAMP_MARGIN
    );
  }

  private jobFor(
    { file, number, length }: Slice<ClusterFile>,
    source: SliceJob['source'],
  ): SliceJob {
    const before = this.parentFiles.get(file.path);
    const isLast = (number + 1) * SLICE_SIZE >= file.size;
    const isRelation = isRelationFile(file.path);
    const parentLength = sliceLength(before?.size ?? 0, number);
    const earlier = this.options.reusable?.piecesOf(file.path, number);
    return {
      path: file.path,
      source,
      number,
      length,
      toEnd: isLast && !isRelation,
      only: earlier ? undefined : this.pagesToRead(file, number, parentLength),
      earlier,
      checkPages: isRelation && this.options.checkPages === true,
      parent: {
        path: file.path,
        length: parentLength,
        pieces: before?.pieces.filter(({ slice }) => slice === number) ?? [],
      },
    };
  }

  private pagesToRead(
    { path, size }: ClusterFile,
    slice: number,
    parentLength: number,
  ): ChangedBlocks | undefined {
    const { changes } = this.options;
    if (!changes || size % PAGE_SIZE !== 0 || parentLength % PAGE_SIZE !== 0) return undefined;

    // A relation grows by pages of zeros without a word in the WAL.
    const changed = changesIn(changes, path, slice * SLICE_PAGES, SLICE_PAGES);
    return changed && { ...changed, limit: Math.min(changed.limit, parentLength / PAGE_SIZE) };
  }

  private async store(slices: readonly SliceJob[]): Promise<void> {
    const { backupId, compress, chain, reusable } = this.options;
    const request = { backupId, compress, chain: chain.map(({ id }) => id), slices };
    const { group, results, suspects, endsPack } = await this.op.pool.run('storeSlices', request);
    for (const suspect of suspects) {
      if (this.suspects.length < MAX_SUSPECTS) this.suspects.push(suspect);
      else this.unlistedSuspects++;
    }
    if (group) this.groups.push(group);

    const stored: NotedPiece[] = [];
    for (const [i, { path, number, toEnd, earlier = [] }] of slices.entries()) {
      const file = this.files.get(path);
      const result = results[i]!;
      if (result === 'vanished') this.files.delete(path);
      if (result === 'vanished' || !file) continue;

      const { read, firstSlot, count, reused } = result;
      this.readBytes += read;
      if (count > 0) {
        const piece = { slice: number, group: group!, firstSlot, count };
        file.pieces = file.pieces.concat(piece);
        if (reusable) stored.push({ ...piece, path });
      }
      // A reader takes each page from the first piece that has it.
      if (reused > 0) {
        file.pieces = file.pieces.concat(earlier);
        for (const piece of earlier) reusable!.used.add(piece.group);
        reusable!.reusedPages += reused;
      }
      if (toEnd) this.files.set(path, { ...file, size: number * SLICE_SIZE + read });
    }
    reusable?.add(stored, endsPack);
  }
}

function hasWork({ only, length }: SliceJob): boolean {
  return !only || only.limit * PAGE_SIZE < length || only.bitmap.some(Boolean);
}
