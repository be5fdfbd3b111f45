import { copyFile, link, readdir, rename, rm } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';

import { walNeeds } from '#catalog/wal-needs';
import { isUnwritable, messageOf } from '#common/errors';
import { ifExists, makeDirectory, syncPath, type Owner } from '#common/files';
import { historyFileName, parseSegmentName, walFileKind } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { settleStreamed } from '../../wal/settle-streamed.js';
import { isArchived, type LooseWal, type WalSource } from '../../wal/wal-source.js';
import { isWorthKeeping } from '../decide/own-wal.js';
import type { RestorePlan } from '../decide/plan.js';
import { ASIDE_FOLDERS } from '../observe/aside-folders.js';

/** What becomes of the WAL that only the destination has, when the destination is emptied. */
export class WalKeeper {
  private constructor(
    private readonly plan: RestorePlan,
    /** The folder that the files are moved to, unless they are safe in the repository. */
    private readonly asideFolder: string | undefined,
  ) {}

  /** Stores all of it, needed now or not: the next restore may aim later. */
  static async save(op: Operation, plan: RestorePlan): Promise<WalKeeper> {
    const { walDirectory } = plan.destination;
    const { action } = plan.decision.wal;
    const foreign = join(walDirectory, ASIDE_FOLDERS.foreign);
    const kept = join(walDirectory, ASIDE_FOLDERS.kept);
    if (plan.replay.segments.some(({ origin }) => origin === 'streamed')) {
      // The restored server will not archive what it has replayed.
      await settleStreamed(op.repository).catch((error: unknown) => {
        if (!isUnwritable(error)) throw error;
      });
    }
    if (action !== 'replay') return new WalKeeper(plan, action === 'drop' ? undefined : foreign);

    try {
      await saveInRepository(op, plan);
      await archiveReplayed(op, plan);
      return new WalKeeper(plan, undefined);
    } catch (error) {
      if (!isUnwritable(error)) throw error;
      op.log(
        'warning',
        `the unarchived WAL stays in "${kept}", so take a full backup soon: ${messageOf(error)}`,
      );
      return new WalKeeper(plan, kept);
    }
  }

  /**
   * Moves the files to their aside folders. `keptPath` says where a file of the old cluster is if that is
   * being kept: it then stays whole, and the aside folders get second names for its files.
   */
  async setAside(owner: Owner | undefined, keptPath?: (path: string) => string): Promise<void> {
    const { asideFolder } = this;
    const { unarchived, divergence, destination } = this.plan;
    if (keptPath) {
      for (const name of Object.values(ASIDE_FOLDERS)) {
        const path = join(destination.walDirectory, name);
        await linkTree(keptPath(path), path, owner);
      }
    }

    const setAside = async (files: readonly LooseWal[], folder: string): Promise<void> => {
      await makeDirectory(folder, 0o700, owner);
      for (const { name, path } of files.filter((file) => dirname(file.path) !== folder)) {
        if (keptPath) await linkOrCopy(keptPath(path), join(folder, name));
        else await rename(path, join(folder, name));
      }
      await syncPath(folder);
      await syncPath(destination.walDirectory);
    };

    if (divergence && isWorthKeeping(divergence)) {
      await setAside(divergence.files, divergence.asideFolder);
    }
    if (asideFolder === undefined || unarchived.length === 0) return;

    // A clone that is refreshed every day must not pile its WAL up.
    const resuming = destination.marker?.finished === false;
    if (this.plan.decision.wal.action !== 'replay' && !resuming)
      await rm(asideFolder, { recursive: true, force: true });
    await setAside(unarchived, asideFolder);
  }

  /** Where a source of the plan is once the destination has been emptied. */
  locate(source: WalSource): WalSource {
    const { unarchived, divergence } = this.plan;
    if (source.origin === 'stand-in') return { ...source, parent: this.locate(source.parent) };

    const { name } = source;
    if (divergence?.files.some((file) => file === source)) {
      return { name, origin: 'destination', path: join(divergence.asideFolder, name) };
    }
    if (!unarchived.some((file) => file === source)) return source;
    return this.asideFolder === undefined
      ? { name, origin: 'saved' }
      : { name, origin: 'destination', path: join(this.asideFolder, name) };
  }
}

/** Some file systems have no hard links. */
export async function linkOrCopy(from: string, to: string): Promise<void> {
  await rm(to, { force: true });
  await link(from, to).catch(async () => {
    await copyFile(from, to);
    await syncPath(to);
  });
}

async function linkTree(from: string, to: string, owner: Owner | undefined): Promise<void> {
  const entries = await ifExists(readdir(from, { recursive: true, withFileTypes: true }));
  for (const { parentPath, name } of entries?.filter((entry) => entry.isFile()) ?? []) {
    const folder = join(to, relative(from, parentPath));
    await makeDirectory(folder, 0o700, owner);
    await linkOrCopy(join(parentPath, name), join(folder, name));
    await syncPath(folder);
  }
}

async function saveInRepository(
  op: Operation,
  { inventory, divergence }: RestorePlan,
): Promise<void> {
  const { records, cluster } = op.repository;
  const isNeeded = walNeeds(await records.load(), inventory.histories, cluster.walSegmentSize);
  const files = [...inventory.files.values()]
    .filter((source) => 'path' in source)
    .filter((source) => source.origin === 'destination' && !divergence?.files.includes(source))
    .filter(
      ({ name }) =>
        walFileKind(name) === 'history' || isNeeded(parseSegmentName(name, cluster.walSegmentSize)),
    );

  await op.pool.map(files, op.signal, ({ name, path }) =>
    op.pool.run('storeWalFile', { name, path, origin: 'saved', compress: true }),
  );
  if (files.length > 0) {
    op.log('info', `saved ${files.length} unarchived WAL file(s) in the repository`);
  }
}

/**
 * The WAL that a restore replays is the cluster's history from then on. The restored server cannot
 * be left to archive it: its first checkpoint recycles those segments, ready or not.
 */
async function archiveReplayed(
  op: Operation,
  { history, inventory, replay, divergence }: RestorePlan,
): Promise<void> {
  const histories = [...history.ancestors, history].flatMap(
    ({ timeline }) => inventory.files.get(historyFileName(timeline)) ?? [],
  );
  const unarchived = [...histories, ...replay.segments].filter(
    (source) =>
      !isArchived(source) &&
      !source.partial &&
      source.origin !== 'stand-in' &&
      source.origin !== 'streamed' &&
      !divergence?.files.some((file) => file === source),
  );
  await op.pool.map(unarchived, op.signal, ({ name }) => op.pool.run('archiveSavedFile', name));
}
