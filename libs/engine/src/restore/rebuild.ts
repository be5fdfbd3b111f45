import { execFile } from 'node:child_process';
import { chmod, chown, lchown, mkdir, rename, symlink, unlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

import { inRuns } from '#common/concurrency';
import { explain, hasErrno } from '#common/errors';
import { ifExists, isWithin, makeDirectory, syncPath, type Owner } from '#common/files';
import { MIB, formatSize, sum } from '#common/units';
import { ARCHIVE_STATUS } from '#postgres/archive-status';
import { CONTROL_FILE } from '#postgres/control-file';
import type { ChainImage } from '#repository/chain-image';
import type { StoredFile } from '#repository/manifest';

import { EXTERNAL_FILES } from '../backup/external-configuration.js';
import { trackProgress, type Operation } from '../operation.js';
import { batchSlices, withSources } from '../pool/batches.js';
import { emptyDestination } from './empty-destination.js';
import { ownerFor, type FileAccess } from './file-access.js';
import type { WalKeeper } from './keep-wal.js';
import type { RestorePlan } from './plan.js';
import { writeMarker } from './restore-marker.js';

export const HELD_BACK_CONTROL_FILE = `${CONTROL_FILE}.restoring`;
/** The restore decides which of these there is, whatever the backed-up server was. */
const SIGNAL_FILES = ['standby.signal', 'recovery.signal'];

/** After a task has written this much, the disk is set to work on it while the next is decompressed. */
const EARLY_SYNC_BYTES = 16 * MIB;

/** Replaces a destination's files. Without pg_control, which comes last, no server starts on it. */
export class Rebuild {
  readonly access: FileAccess;

  private readonly pgdata: string;
  private readonly files: StoredFile[];
  private readonly written = new Set<string>();

  private constructor(
    private readonly op: Operation,
    private readonly plan: RestorePlan,
    private readonly image: ChainImage,
    owner: Owner | undefined,
  ) {
    this.access = { owner, mode: plan.chain[0]!.content.source.mode & 0o640 };
    const { pgdata, spared } = plan.destination;
    const inside = spared.filter((path) => isWithin(pgdata, path));
    this.pgdata = pgdata;
    this.files = [...image.files.values()].filter(
      ({ path }) =>
        !SIGNAL_FILES.includes(path) &&
        !inside.some((directory) => isWithin(directory, join(pgdata, path))),
    );
  }

  /** Empties the destination and lays out its directories. */
  static async begin(
    op: Operation,
    plan: RestorePlan,
    image: ChainImage,
    keeper: WalKeeper,
  ): Promise<Rebuild> {
    const rebuild = new Rebuild(op, plan, image, await ownerFor(op, plan));
    await rebuild.ownDirectory(rebuild.pgdata, plan.chain[0]!.content.source.mode);
    await rebuild.disable();
    await keeper.setAside(rebuild.access.owner);
    const reusable = plan.request.delta
      ? rebuild.files.map((file) => rebuild.realPathOf(file))
      : [];
    await emptyDestination(op, plan, image, reusable);
    await rebuild.layOut();
    return rebuild;
  }

  /** For a destination that is known to be empty. It leaves no marker. */
  static async beginAfresh(op: Operation, plan: RestorePlan, image: ChainImage): Promise<Rebuild> {
    const rebuild = new Rebuild(op, plan, image, await ownerFor(op, plan));
    await rebuild.ownDirectory(rebuild.pgdata, plan.chain[0]!.content.source.mode);
    await rebuild.layOut();
    return rebuild;
  }

  async writeFiles(): Promise<void> {
    const { op, plan, files } = this;
    const chain = plan.chain.map(({ id }) => id);
    const advance = trackProgress(
      op,
      'restore',
      sum(files, ({ size }) => size),
    );

    const { delta } = plan.request;
    let written = 0;
    // A sync reports a failed write only once, so none may go unheard.
    let syncing: Promise<void> = Promise.resolve();
    await op.pool.map(batchSlices(files), op.signal, async (batch) => {
      const slices = batch.map((slice) => withSources(slice, this.targetOf(slice.file)));
      const counts = await op.pool.run('writeSlices', {
        chain,
        owner: this.access.owner,
        slices,
        delta,
      });
      for (const [i, { path }] of slices.entries()) if (counts[i]! > 0) this.written.add(path);
      const bytes = sum(counts, (count) => count);
      written += bytes;
      if (bytes >= EARLY_SYNC_BYTES) {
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

  /** Syncs everything, and then puts pg_control in its place. */
  async finish(): Promise<void> {
    await this.sync();
    await this.enable();
    await this.mark(true);
  }

  async sync(): Promise<void> {
    const { pgdata, plan } = this;
    // The external settings files have been moved to their places.
    const stays = ({ path }: { path: string }): boolean => path.split('/')[0] !== EXTERNAL_FILES;
    const directories = [
      ...[...this.image.directories.filter(stays).map(({ path }) => path), ARCHIVE_STATUS, ''].map(
        (path) => join(pgdata, path),
      ),
      ...plan.tablespaces.map(({ location }) => location),
    ];
    // The files that a delta has left alone may be unsynced too, but one call does for all of them.
    const isRestSynced = plan.request.delta && (await syncFileSystems(directories));
    const files = this.files.filter(
      (file) => stays(file) && (!isRestSynced || this.written.has(file.path)),
    );
    const paths = [...files.map((file) => this.targetOf(file)), ...directories];
    const { pool, signal } = this.op;
    await pool.map(inRuns(paths, 1000), signal, (run) => pool.run('syncPaths', run));
  }

  async enable(): Promise<void> {
    const { pgdata } = this;
    this.op.signal.throwIfAborted();
    await rename(join(pgdata, HELD_BACK_CONTROL_FILE), join(pgdata, CONTROL_FILE));
    await syncPath(dirname(join(pgdata, CONTROL_FILE)));
  }

  private async disable(): Promise<void> {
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

  private mark(finished: boolean): Promise<void> {
    const { plan } = this;
    const ours = plan.tablespaces.filter(({ hasStrays }) => !hasStrays).map(({ folder }) => folder);
    const marker = {
      finished,
      formerTimeline: plan.destination.timeline ?? null,
      copy: plan.request.copyPort !== undefined,
      tablespaceFolders: [...new Set([...plan.destination.tablespaceFolders, ...ours])],
      requestId: plan.request.requestId ?? null,
    };
    return writeMarker(this.pgdata, marker, this.access.owner);
  }

  private async layOut(): Promise<void> {
    const { pgdata } = this;
    const { mode } = this.plan.chain[0]!.content.source;
    const { owner } = this.access;
    const inTablespace = ({ path }: { path: string }): boolean => path.startsWith('pg_tblspc/');

    const directories = [...this.image.directories, { path: ARCHIVE_STATUS, mode }];
    for (const entry of directories.filter((entry) => !inTablespace(entry))) {
      await this.addDirectory(entry);
    }

    for (const { oid, location } of this.plan.tablespaces) {
      await this.ownDirectory(location, mode);
      if (oid === null) continue;

      const link = join(pgdata, 'pg_tblspc', String(oid));
      await symlink(location, link);
      if (owner) await lchown(link, owner.uid, owner.gid);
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

  private realPathOf(file: StoredFile): string {
    const [, oid, rest] = /^pg_tblspc\/(\d+)\/[^/]+(\/.*)$/s.exec(file.path) ?? [];
    const tablespace = this.plan.tablespaces.find((entry) => String(entry.oid) === oid);
    return tablespace ? tablespace.folder + rest : this.targetOf(file);
  }

  private targetOf({ path }: StoredFile): string {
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
