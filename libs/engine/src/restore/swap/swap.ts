import type { Stats } from 'node:fs';
import { chmod, chown, readFile, realpath, rename, rm, rmdir, stat } from 'node:fs/promises';
import { basename, dirname, join, relative } from 'node:path';

import type { BackupMarks } from '#catalog/journal';
import {
  handOverTo,
  ifExists,
  isWithin,
  makeDirectory,
  replaceFile,
  replacementOf,
  syncPath,
  type Owner,
} from '#common/files';
import { CONTROL_FILE } from '#postgres/cluster/control-file';

import { moveEntries, removeEntries } from '../build/move-entries.js';
import { foldersApart, type Destination } from '../observe/destination.js';
import { KEPT_CONTROL_FILE } from '../observe/identity.js';
import {
  WORK_FOLDER,
  assertWhole,
  assertWithinRights,
  stampOf,
  writeKeptState,
  type Area,
  type KeptState,
} from '../observe/kept-state.js';

type Access = NonNullable<KeptState['directories'][number]['access']>;

interface SwapRequest extends Pick<KeptState, 'living' | 'known'> {
  readonly marks: BackupMarks;
  readonly destination: Destination;
  /** The tablespace folders of the new cluster. */
  readonly folders: readonly string[];
  /** What stays besides the destination's own preserved paths. */
  readonly preserved: readonly string[];
  /** Directories that were made for the new cluster, and that an undo removes. */
  readonly made: readonly string[];
  readonly owner: Owner | undefined;
}

/**
 * Puts one cluster in another's place by renames, and takes that back. Each phase is recorded before
 * it begins, and pg_control leaves first and comes back last, so no server starts on a mixture.
 */
export class Swap {
  private constructor(private current: KeptState) {}

  static async resume(state: KeptState): Promise<Swap> {
    await assertWithinRights(state);
    return new Swap(state);
  }

  static async begin(request: SwapRequest): Promise<Swap> {
    const { destination, owner, living, known, marks } = request;
    const { pgdata, walDirectory } = destination;
    const folders = foldersApart(destination, [
      ...destination.tablespaceFolders,
      ...request.folders,
    ]);
    const hasWal = (await ifExists(stat(walDirectory)))?.isDirectory();
    const areas = [
      ...[pgdata, ...(hasWal ? [walDirectory] : [])].map((directory) => ({
        directory,
        work: join(directory, WORK_FOLDER),
      })),
      // Not inside: replay removes a tablespace's folder with all that it holds.
      ...folders.map((directory) => ({
        directory,
        work: join(dirname(directory), `${WORK_FOLDER}.${basename(directory)}`),
      })),
    ];
    const paths = [...folders.map(dirname), ...areas.map(({ directory }) => directory)];

    const swap = new Swap({
      phase: 'building',
      pgdata,
      since: Date.now(),
      bytes: destination.bytes,
      living,
      known,
      marks: marks.map(([timeline, stop]) => [timeline, stop]),
      areas,
      preserved: [
        ...destination.preserved,
        ...request.preserved,
        ...areas.flatMap(({ directory, work }) => [directory, work]),
        ...(hasWal && !destination.needsWalLink ? [join(pgdata, 'pg_wal')] : []),
      ],
      directories: await Promise.all(
        paths.map(async (path) => ({
          path,
          access: request.made.includes(path) ? null : accessOf(await ifExists(stat(path))),
        })),
      ),
      files: [],
      asides: [],
    });

    // No record leads to what is there: it came with a copy of the directory, or outlived its own.
    for (const { work } of areas) await rm(work, { recursive: true, force: true });
    await makeDirectory(areas[0]!.work, 0o700, owner);
    await writeKeptState(swap.current);
    for (const area of areas) {
      await makeDirectory(join(area.work, 'kept'), 0o700, owner);
      await replaceFile(stampOf(area, swap.current), '', { owner });
    }
    return swap;
  }

  get state(): KeptState {
    return this.current;
  }

  /** Where the old cluster's file that was at `path` is now. */
  keptPath(path: string): string {
    const area = this.current.areas.findLast(({ directory }) => isWithin(directory, path))!;
    return join(area.work, 'kept', relative(area.directory, path));
  }

  /** Moves the old cluster into the work folders. `strays` are folders to rename on the way. */
  async moveOut(strays: KeptState['asides']): Promise<void> {
    const { pgdata, areas, preserved } = this.current;
    await this.enter('moving', { asides: strays });
    await this.moveControlFile(join(pgdata, CONTROL_FILE), this.keptControlFile);
    for (const { from, to } of strays) await rename(from, to);
    for (const { directory, work } of areas) {
      await moveEntries(directory, join(work, 'kept'), preserved);
    }

    await this.enter('swapping');
    for (const { directory } of areas.filter(isTablespace)) await rmdir(directory).catch(() => {});
  }

  /** The kept cluster was taken for a clone, and has turned out to be the real one. An undo must then say so in the repository. */
  recognize(living: number): Promise<void> {
    return this.enter(this.current.phase, { living });
  }

  /** Records a file outside the cluster before it is changed. */
  async remember(file: string): Promise<void> {
    const path = (await ifExists(realpath(file))) ?? file;
    const { phase, pgdata, files, preserved } = this.current;
    const moves =
      isWithin(pgdata, path) && !preserved.some((one) => one !== pgdata && isWithin(one, path));
    if (moves || files.some((one) => one.path === path)) return;

    const access = accessOf(await ifExists(stat(path)));
    const was = access && { ...access, content: await readFile(path, 'base64') };
    await this.enter(phase, { files: [...files, { path, was }] });
  }

  /** From here on, what is in the cluster's place may be started, and only an undo removes it. */
  async keep(): Promise<void> {
    if (this.current.phase !== 'kept') await this.enter('kept');
  }

  /** Gives up what is in the cluster's place, but for `preserved`. `folders` are its tablespaces. */
  async abandon(folders: readonly string[], preserved: readonly string[]): Promise<void> {
    const { areas, pgdata } = this.current;
    const others = folders.filter(
      (folder) => !isWithin(pgdata, folder) && !areas.some(({ directory }) => directory === folder),
    );
    await this.enter('swapping', {
      preserved: [...this.current.preserved, ...preserved],
      areas: [
        ...areas,
        ...others.map((directory) => ({
          directory,
          work: join(areas[0]!.work, 'none'),
          isNew: true,
        })),
      ],
      directories: [...this.current.directories, ...others.map((path) => ({ path, access: null }))],
    });
  }

  /** Puts the old cluster back from any phase before "kept", and removes the work folders. */
  async rollBack(): Promise<void> {
    const { pgdata, areas, preserved, directories, asides } = this.current;
    await assertWhole(this.current);
    if (this.current.phase === 'swapping') {
      await rm(join(pgdata, CONTROL_FILE), { force: true });
      await ifExists(syncPath(dirname(join(pgdata, CONTROL_FILE))));
      for (const { directory } of areas) await removeEntries(directory, preserved);
      await this.putFilesBack();
      await this.enter('moving');
    }

    if (this.current.phase === 'moving') {
      for (const { path, access } of directories) if (access) await putDirectoryBack(path, access);
      for (const { directory, work } of areas) {
        if (await ifExists(stat(directory))) await moveEntries(join(work, 'kept'), directory);
      }
      for (const { from, to } of asides) await ifExists(rename(to, from));
      await this.moveControlFile(this.keptControlFile, join(pgdata, CONTROL_FILE));
      await this.enter('building');
    }

    await this.removeWork(directories.flatMap(({ path, access }) => (access ? [] : [path])));
  }

  /** Removes the old cluster for good. `takeWaste` may take a work folder away, to remove it later. */
  async discard(takeWaste?: (folder: string) => Promise<boolean>): Promise<void> {
    await this.enter('discarding');
    for (const { work } of this.current.areas.toReversed()) {
      // The last has the record, which must lead to whatever is not taken.
      if (await takeWaste?.(work)) continue;
      if (work === this.current.areas[0]!.work) return this.removeWork([]);
      await rm(work, { recursive: true, force: true });
    }
  }

  /** The record goes last, so that it leads to whatever a kill leaves. */
  private async removeWork(made: readonly string[]): Promise<void> {
    const [own, ...others] = this.current.areas.map(({ work }) => work);
    for (const work of others) await rm(work, { recursive: true, force: true });
    for (const path of made.toReversed()) await rmdir(path).catch(() => {});
    await removeEntries(own!, [join(own!, 'state.json')]);
    await rm(own!, { recursive: true, force: true });
    await syncPath(dirname(own!));
  }

  private async putFilesBack(): Promise<void> {
    for (const { path, was } of this.current.files) {
      await rm(replacementOf(path), { force: true });
      if (!was) await rm(path, { force: true });
      else if ((await ifExists(readFile(path, 'base64'))) !== was.content) {
        const access = { mode: was.mode & 0o777, owner: handOverTo(was) };
        await replaceFile(path, Buffer.from(was.content, 'base64'), access);
      }
    }
  }

  private get keptControlFile(): string {
    return join(this.current.pgdata, KEPT_CONTROL_FILE);
  }

  private async moveControlFile(from: string, to: string): Promise<void> {
    if (!(await ifExists(stat(from)))) return;
    await rename(from, to);
    await syncPath(dirname(to));
    await syncPath(dirname(from));
  }

  private async enter(phase: KeptState['phase'], change: Partial<KeptState> = {}): Promise<void> {
    const next = { ...this.current, ...change, phase };
    await writeKeptState(next);
    this.current = next;
  }
}

function isTablespace({ directory, work }: Area): boolean {
  return dirname(work) !== directory;
}

function accessOf(stats: Stats | undefined): Access | null {
  return stats ? { mode: stats.mode & 0o7777, uid: stats.uid, gid: stats.gid } : null;
}

async function putDirectoryBack(path: string, access: Access): Promise<void> {
  await makeDirectory(path, 0o700, handOverTo(access));
  const now = accessOf(await stat(path))!;
  if (now.uid !== access.uid || now.gid !== access.gid) await chown(path, access.uid, access.gid);
  if (now.mode !== access.mode) await chmod(path, access.mode);
}
