import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chmod, chown, lchown, mkdir, rename, symlink, unlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

import { inRuns } from '#common/concurrency';
import { explain, hasErrno } from '#common/errors';
import { ifExists, isWithin, makeDirectory, syncPath, type Owner } from '#common/files';
import { MIB, formatSize, sum } from '#common/units';
import { CONTROL_FILE } from '#postgres/cluster/control-file';
import type { ClusterDirectory } from '#postgres/cluster/data-directory';
import { ARCHIVE_STATUS } from '#postgres/wal/archive-status';
import { formatLsn } from '#postgres/wal/lsn';
import type { ChainImage } from '#repository/packs/chain-image';
import { extentsOf, groupsOf } from '#repository/packs/extents';
import type { StoredFile } from '#repository/packs/manifest';
import type { Extent } from '#storage/remote/read-ahead';

import { trackProgress, type Operation } from '../../operation.js';
import { EXTERNAL_FILES, HELD_BACK_CONTROL_FILE } from '../../own-files.js';
import { batchSlices, withSources, type Slice } from '../../pool/batches.js';
import { writeMarker } from '../../restore-marker.js';
import { plannedLanding } from '../decide/landing.js';
import { ownerFor } from '../decide/owner.js';
import type { RestorePlan } from '../decide/plan.js';
import { trustedTimeline } from '../decide/site.js';
import { acceptedMode, type FileAccess } from './file-access.js';

/** The restore decides which of these there is, whatever the backed-up server was. */
const SIGNAL_FILES = ['standby.signal', 'recovery.signal'];

/** After a task has written this much, the disk is set to work on it while the next is decompressed. */
const EARLY_SYNC_BYTES = 16 * MIB;

/** Writes a backup's files and folders. Without pg_control, which comes last, no server starts on it. */
export class ClusterWriter {
  readonly access: FileAccess;

  private readonly pgdata: string;
  /** Of the data directory. */
  private readonly mode: number;
  private readonly files: StoredFile[];
  private readonly directories: ClusterDirectory[];
  private readonly written = new Set<string>();

  constructor(
    private readonly op: Operation,
    private readonly plan: RestorePlan,
    image: ChainImage,
    owner: Owner | undefined,
  ) {
    const { mode } = plan.chain[0]!.content.source;
    this.mode = acceptedMode(mode, mode);
    this.access = { owner, mode: this.mode & 0o640 };
    const { pgdata, preserved } = plan.destination;
    const isPreserved = (path: string): boolean => {
      const real = this.realPathOf(path);
      // A tablespace is written even where its location is a mount point that stays.
      return preserved.some(
        (one) =>
          real.startsWith(one) &&
          isWithin(one, real) &&
          !(
            path.startsWith('pg_tblspc/') &&
            plan.tablespaces.some(({ folder }) => isWithin(one, folder))
          ),
      );
    };
    this.pgdata = pgdata;
    this.files = [...image.files.values()]
      .filter(({ path }) => !SIGNAL_FILES.includes(path) && !isPreserved(path))
      .map((file) => ({ ...file, mode: acceptedMode(file.mode, mode) }));
    this.directories = image.directories
      .filter(({ path }) => !isPreserved(path) || !existsSync(this.realPathOf(path)))
      .map((directory) => ({ ...directory, mode: acceptedMode(directory.mode, mode) | 0o700 }));
  }

  /** For a destination that is known to be empty. It leaves no marker. */
  static async beginAfresh(
    op: Operation,
    plan: RestorePlan,
    image: ChainImage,
  ): Promise<ClusterWriter> {
    const writer = new ClusterWriter(op, plan, image, await ownerFor(op, plan));
    await writer.claimDirectory();
    await writer.layOut();
    return writer;
  }

  /** Makes the data directory, which may exist already, one that the server accepts. */
  claimDirectory(): Promise<void> {
    return this.ownDirectory(this.pgdata, this.mode);
  }

  /** Where its files will be, with links resolved. */
  get realPaths(): string[] {
    return this.files.map(({ path }) => this.realPathOf(path));
  }

  /** Writes and syncs the files elsewhere for now. `staged` says where, for a path with its links resolved. */
  async writeStaged(staged: (path: string) => string): Promise<void> {
    const paths = this.realPaths.map(staged);
    const folders = [...new Set(paths.map(dirname))].sort();
    for (const folder of folders) await makeDirectory(folder, 0o700, this.access.owner);
    await this.writeFiles((path) => staged(this.realPathOf(path)));
    await this.syncPaths([...paths, ...folders]);
  }

  async writeFiles(place = (path: string): string => this.targetOf(path)): Promise<void> {
    const { op, plan, files } = this;
    const chain = plan.chain.map(({ id }) => id);
    const advance = trackProgress(
      op,
      'restore',
      sum(files, ({ size }) => size),
    );

    const { delta } = plan.request;
    const isSparse = plan.request.part !== undefined;
    let written = 0;
    // A sync reports a failed write only once, so none may go unheard.
    let syncing: Promise<void> = Promise.resolve();
    const needs = (batch: ReadonlyArray<Slice<StoredFile>>): Extent[] =>
      extentsOf(
        groupsOf(batch.map((slice) => withSources(slice, ''))),
        delta || isSparse ? 'index' : 'whole',
      );
    await op.pool.mapReading(batchSlices(files), op.signal, needs, async (batch) => {
      const slices = batch.map((slice) => withSources(slice, place(slice.file.path)));
      const counts = await op.pool.run('writeSlices', {
        chain,
        owner: this.access.owner,
        slices,
        delta,
        isSparse,
      });
      for (const [i, { path }] of slices.entries()) if (counts[i]! > 0) this.written.add(path);
      const bytes = sum(counts, (count) => count);
      written += bytes;
      // A part is synced by its own server or never, and its syncs would hold up the running cluster's commits.
      if (bytes >= EARLY_SYNC_BYTES && !this.plan.request.part) {
        const { target } = slices.reduce((a, b) => (b.length > a.length ? b : a));
        syncing = syncing.then(() => syncPath(target));
        syncing.catch(() => {});
      }
      advance(sum(batch, ({ length }) => length));
    });
    await syncing;
    if (delta) {
      op.log(
        'info',
        `wrote ${formatSize(written)} of ${formatSize(plan.chain[0]!.sizes.cluster)}; the rest was right already`,
      );
    }
  }

  /** With `areFilesSynced`, as after a stage, only the directories are left. */
  async sync(areFilesSynced = false): Promise<void> {
    const { pgdata, plan } = this;
    // The external settings files have been moved to their places.
    const stays = ({ path }: { path: string }): boolean => path.split('/')[0] !== EXTERNAL_FILES;
    const directories = [
      ...[...this.directories.filter(stays).map(({ path }) => path), ARCHIVE_STATUS, ''].map(
        (path) => join(pgdata, path),
      ),
      ...plan.tablespaces.map(({ location }) => location),
    ];
    // The files that a delta has left alone may be unsynced too, but one call does for all of them.
    const isRestSynced = plan.request.delta && (await syncFileSystems(directories));
    const files = this.files.filter(
      (file) => !areFilesSynced && stays(file) && (!isRestSynced || this.written.has(file.path)),
    );
    await this.syncPaths([...files.map(({ path }) => this.targetOf(path)), ...directories]);
  }

  private async syncPaths(paths: readonly string[]): Promise<void> {
    const { pool, signal } = this.op;
    await pool.map(inRuns(paths, 1000), signal, (run) => pool.run('syncPaths', run));
  }

  async enable(): Promise<void> {
    const { pgdata } = this;
    this.op.signal.throwIfAborted();
    await rename(join(pgdata, HELD_BACK_CONTROL_FILE), join(pgdata, CONTROL_FILE));
    await syncPath(dirname(join(pgdata, CONTROL_FILE)));
  }

  async disable(): Promise<void> {
    const control = join(this.pgdata, CONTROL_FILE);
    try {
      await this.mark(false);
    } catch (error) {
      // A full disk may be why the cluster died, and pg_control's blocks are room enough.
      if (explain(error).code !== 'DISK_FULL') throw error;
      await ifExists(unlink(control));
      await this.mark(false);
    }
    await ifExists(unlink(control));
    await ifExists(syncPath(dirname(control)));
  }

  mark(finished: boolean): Promise<void> {
    const { plan } = this;
    const ours = plan.tablespaces.filter(({ hasStrays }) => !hasStrays).map(({ folder }) => folder);
    const isTrusted = plan.decision.wal.action === 'replay';
    const marker = {
      finished,
      formerTimeline: trustedTimeline(plan) === undefined ? null : plan.living,
      foreignTimeline:
        isTrusted || plan.request.copyPort !== undefined ? undefined : plan.destination.timeline,
      copy: plan.request.copyPort !== undefined,
      tablespaceFolders: [...new Set([...plan.destination.tablespaceFolders, ...ours])],
      requestId: plan.request.requestId ?? null,
      landing: plannedLanding(plan),
      marks: plan.marks.map(([timeline, stop]): [number, string] => [timeline, formatLsn(stop)]),
    };
    return writeMarker(this.pgdata, marker, this.access.owner);
  }

  async linkWal(): Promise<void> {
    const { needsWalLink, walDirectory } = this.plan.destination;
    if (!needsWalLink) return;
    await this.link(walDirectory, join(this.pgdata, 'pg_wal'));
    this.op.log(
      'info',
      `found the cluster's WAL in "${walDirectory}", and linked pg_wal to it again`,
    );
  }

  private async link(target: string, path: string): Promise<void> {
    const { owner } = this.access;
    await symlink(target, path);
    if (owner) await lchown(path, owner.uid, owner.gid);
  }

  async layOut(): Promise<void> {
    const { pgdata, mode } = this;
    const inTablespace = ({ path }: { path: string }): boolean => path.startsWith('pg_tblspc/');

    const directories = [...this.directories, { path: ARCHIVE_STATUS, mode }];
    for (const entry of directories.filter((entry) => !inTablespace(entry))) {
      await this.addDirectory(entry);
    }

    for (const { oid, location } of this.plan.tablespaces) {
      await this.ownDirectory(location, mode);
      if (oid !== null) await this.link(location, join(pgdata, 'pg_tblspc', String(oid)));
    }
    for (const entry of directories.filter(inTablespace)) await this.addDirectory(entry);
  }

  private async addDirectory({ path, mode }: { path: string; mode: number }): Promise<void> {
    const absolute = join(this.pgdata, path);
    await mkdir(absolute, 0o700).catch((error: unknown) => {
      if (!hasErrno(error, 'EEXIST')) throw error;
    });
    await this.setAccess(absolute, mode);
  }

  /** Makes a directory, which may exist already, one that the server accepts. */
  private async ownDirectory(path: string, mode: number): Promise<void> {
    await makeDirectory(path, 0o700, this.access.owner);
    await this.setAccess(path, mode);
  }

  private async setAccess(path: string, mode: number): Promise<void> {
    const { owner } = this.access;
    if (owner) await chown(path, owner.uid, owner.gid);
    await chmod(path, mode);
  }

  private realPathOf(path: string): string {
    const [, oid, rest = ''] = /^pg_tblspc\/(\d+)\/[^/]+(\/.*)?$/s.exec(path) ?? [];
    const tablespace = this.plan.tablespaces.find((entry) => String(entry.oid) === oid);
    return tablespace ? tablespace.folder + rest : this.targetOf(path);
  }

  private targetOf(path: string): string {
    return join(this.pgdata, path === CONTROL_FILE ? HELD_BACK_CONTROL_FILE : path);
  }
}

/** Says whether it has worked. Node has no syncfs(), which coreutils has. */
function syncFileSystems(directories: readonly string[]): Promise<boolean> {
  return Promise.resolve()
    .then(() => promisify(execFile)('/bin/sync', ['--file-system', '--', ...directories]))
    .then(
      () => true,
      () => false,
    );
}
