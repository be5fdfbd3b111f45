import type { BackupSizes, DataBackup } from '#catalog/backup-record';
import { SECOND, sum } from '#common/units';
import { tablespaceFolder } from '#postgres/control-file';
import {
  isRelationFile,
  type ClusterFile,
  type Listing,
  type Tablespace,
} from '#postgres/data-directory';
import { loadChainImage } from '#repository/chain-image';
import { writeManifest, type ManifestRef, type StoredFile } from '#repository/manifest';
import { SLICE_SIZE, type GroupRef } from '#repository/page-group';

import { trackProgress, type Operation } from '../operation.js';
import { batchSlices, sliceLength, type Slice } from '../pool/batches.js';
import { RESTORE_LOG, RESTORE_MARKER } from '../restore/restore-marker.js';
import type { BackupSettings } from './backup-settings.js';
import type { SliceJob } from './store-slices.task.js';

/** File times are coarse. A write this close to the parent's start may have left no trace. */
const STAMP_MARGIN = 3 * SECOND;

/** Copies a cluster's files into one backup's packs, leaving out the pages that the parent has. */
export class ClusterCopy {
  private readonly groups: GroupRef[] = [];
  private readonly files = new Map<string, StoredFile>();
  private readBytes = 0;

  private constructor(
    private readonly op: Operation,
    private readonly settings: BackupSettings,
    private readonly backupId: string,
    private readonly chain: readonly DataBackup[],
    private readonly parentFiles: ReadonlyMap<string, StoredFile>,
    private readonly listing: Listing,
  ) {}

  /** Lists the files. The backup must have started: what changes later is then in its WAL. */
  static async prepare(
    op: Operation,
    settings: BackupSettings,
    backupId: string,
    chain: readonly DataBackup[],
  ): Promise<ClusterCopy> {
    const { repository } = op;
    const listed = op.pool.run('listCluster', {
      pgdata: settings.pgdata,
      tablespaceFolder: tablespaceFolder(repository.cluster),
      emptied: [repository.store.location.path, op.arclogPath].filter((path) => path !== undefined),
      excluded: [RESTORE_MARKER, RESTORE_LOG],
    });
    const loaded = loadChainImage(repository.store, chain);
    await Promise.allSettled([listed, loaded]);
    const [listing, parent] = [await listed, await loaded];

    for (const warning of listing.warnings) op.log('warning', warning);
    return new ClusterCopy(op, settings, backupId, chain, parent.files, listing);
  }

  get tablespaces(): readonly Tablespace[] {
    return this.listing.tablespaces;
  }

  async copyFiles(): Promise<void> {
    for (const file of this.listing.files) this.files.set(file.path, { ...file, pieces: [] });

    const toRead = this.listing.files.filter((file) => !this.isUnchanged(file));
    const advance = trackProgress(
      this.op,
      'copy',
      sum(toRead, ({ size }) => size),
    );

    await this.op.pool.map(batchSlices(toRead), this.op.signal, async (batch) => {
      await this.store(batch.map((slice) => this.jobFor(slice)));
      advance(sum(batch, ({ length }) => length));
    });
  }

  /** Adds a small file whose content does not come from the listing. */
  async addFile(path: string, content: Buffer): Promise<void> {
    const mode = this.files.get('PG_VERSION')?.mode ?? 0o600;
    const file = { path, mode, size: content.length, inode: 0, mtime: 0, ctime: 0 };
    this.files.set(path, { ...file, pieces: [] });
    await this.store([{ ...this.jobFor({ file, number: 0, length: content.length }), content }]);
  }

  /** Makes the packs durable, then the manifest. */
  async commit(): Promise<{ manifest: ManifestRef; sizes: BackupSizes }> {
    const packBytes = await this.op.pool.runOnEach('commitPacks', undefined);
    const files = [...this.files.values()];
    const manifest = await writeManifest(this.op.repository.store, this.backupId, {
      directories: this.listing.directories,
      groups: this.groups,
      files,
    });

    const cluster = sum(files, ({ size }) => size);
    const stored = sum(packBytes, (bytes) => bytes) + manifest.size;
    return { manifest, sizes: { cluster, readData: this.readBytes, readWal: 0, stored } };
  }

  private isUnchanged(file: ClusterFile): boolean {
    const before = this.parentFiles.get(file.path);
    return (
      before !== undefined &&
      !this.settings.rescan &&
      before.size === file.size &&
      before.inode === file.inode &&
      before.mtime === file.mtime &&
      before.ctime === file.ctime &&
      file.ctime < this.chain[0]!.startedAt - STAMP_MARGIN
    );
  }

  private jobFor({ file, number, length }: Slice<ClusterFile>): SliceJob {
    const before = this.parentFiles.get(file.path);
    const isLast = (number + 1) * SLICE_SIZE >= file.size;
    return {
      path: file.path,
      number,
      length,
      toEnd: isLast && !isRelationFile(file.path),
      parent: {
        path: file.path,
        length: sliceLength(before?.size ?? 0, number),
        pieces: before?.pieces.filter(({ slice }) => slice === number) ?? [],
      },
    };
  }

  private async store(slices: readonly SliceJob[]): Promise<void> {
    const { group, results } = await this.op.pool.run('storeSlices', {
      backupId: this.backupId,
      compress: this.settings.compress,
      pgdata: this.settings.pgdata,
      chain: this.chain.map(({ id }) => id),
      slices,
    });
    if (group) this.groups.push(group);

    for (const [i, { path, number, toEnd }] of slices.entries()) {
      const [file, result] = [this.files.get(path), results[i]!];
      if (result === 'vanished') this.files.delete(path);
      if (result === 'vanished' || !file) continue;

      const { length, firstSlot, count } = result;
      this.readBytes += length;
      if (count > 0) file.pieces.push({ slice: number, group: group!, firstSlot, count });
      if (toEnd) this.files.set(path, { ...file, size: number * SLICE_SIZE + length });
    }
  }
}
