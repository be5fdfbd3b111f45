import { dirname, join } from 'node:path';

import { walNeeds } from '#catalog/wal-needs';
import { isUnwritable, messageOf } from '#common/errors';
import { historyFileName, parseSegmentName, walFileKind } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { settleStreamed } from '../../wal/settle-streamed.js';
import type { LooseWal, WalSource } from '../../wal/wal-source.js';
import { assertRoom, segmentsToRecover } from '../decide/free-space.js';
import type { FullPlan } from '../decide/full-plan.js';
import { isWorthKeeping } from '../decide/own-wal.js';
import type { RestorePlan } from '../decide/plan.js';
import { newOccasion } from '../observe/aside-folders.js';
import { carryAsideOver, setAside } from './set-aside.js';

/** Carries out what the plan says of the WAL that only the destination has. */
export class WalKeeper {
  private constructor(
    private readonly plan: FullPlan,
    /** The folder that the unarchived files stay in, when the repository cannot take them. */
    readonly keptFolder: string | undefined,
  ) {}

  /** Stores all of it, needed now or not: the next restore may aim later. */
  static async save(op: Operation, plan: FullPlan): Promise<WalKeeper> {
    if (plan.replay.segments.some(({ origin }) => origin === 'streamed')) {
      // The restored server will not archive what it has replayed.
      await settleStreamed(op.repository).catch((error: unknown) => {
        if (!isUnwritable(error)) throw error;
      });
    }
    if (plan.decision.wal.action !== 'replay') return new WalKeeper(plan, undefined);

    try {
      await saveInRepository(op, plan);
      await op.pool.map(filesToArchive(plan), op.signal, ({ name }) =>
        op.pool.run('archiveSavedFile', name),
      );
      return new WalKeeper(plan, undefined);
    } catch (error) {
      if (!isUnwritable(error)) throw error;
      const folder = newOccasion(plan.destination.walDirectory, 'kept');
      // That WAL is then in pg_wal twice: where it stays, and where the server finds it.
      if (plan.wayBack.keeps !== 'present') {
        await assertRoom(op, plan, {
          files: [],
          segments: segmentsToRecover(2 * plan.unarchived.length),
        });
      }
      op.log(
        'warning',
        `the unarchived WAL stays in "${folder}", so take a full backup soon: ${messageOf(error)}`,
      );
      return new WalKeeper(plan, folder);
    }
  }

  /** Fills the aside folders. `oldPath` says where a file of the old cluster is by now. */
  async setAside(oldPath = (path: string): string => path): Promise<void> {
    const { unarchived, leftOut, divergence, destination, owner } = this.plan;
    const { walDirectory } = destination;
    if (oldPath(walDirectory) !== walDirectory) {
      await carryAsideOver(oldPath(walDirectory), walDirectory, owner);
    }

    const into = (folder: string, files: readonly LooseWal[]): Promise<void> =>
      setAside(
        files
          .filter(({ path }) => dirname(path) !== folder)
          .map(({ name, path }) => ({ name, path: oldPath(path) })),
        folder,
        owner,
      );
    await into(newOccasion(walDirectory, 'foreign'), leftOut);
    if (this.keptFolder !== undefined) await into(this.keptFolder, unarchived);
    if (divergence && isWorthKeeping(divergence)) {
      await into(divergence.asideFolder, divergence.files);
    }
  }

  /** Where a source of the plan is once the destination has been emptied. */
  locate(source: WalSource): WalSource {
    const { unarchived, divergence, supply, replay, decision } = this.plan;
    if (source.origin === 'stand-in') return { ...source, parent: this.locate(source.parent) };

    const { name } = source;
    if (divergence?.files.some((file) => file === source)) {
      return { name, origin: 'destination', path: join(divergence.asideFolder, name) };
    }
    const isOwn = unarchived.some((file) => file === source);
    if (this.keptFolder !== undefined) {
      return isOwn ? { name, origin: 'destination', path: join(this.keptFolder, name) } : source;
    }

    // A backlog that has filled pg_wal is in the archive by now, and must not fill it again.
    const isFetched =
      supply.by === 'archive-get' &&
      decision.wal.action === 'replay' &&
      source !== replay.segments.at(-1) &&
      replay.segments.includes(source) &&
      awaitsArchiving(source);
    if (isFetched) return { name, origin: 'archived' };
    return isOwn ? { name, origin: 'saved' } : source;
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
function filesToArchive({ history, inventory, replay, divergence }: RestorePlan): WalSource[] {
  const histories = [...history.ancestors, history].flatMap(
    ({ timeline }) => inventory.files.get(historyFileName(timeline)) ?? [],
  );
  return [...histories, ...replay.segments].filter(
    (source) => awaitsArchiving(source) && !divergence?.files.some((file) => file === source),
  );
}

function awaitsArchiving({ origin, partial }: WalSource): boolean {
  return !partial && (origin === 'destination' || origin === 'saved');
}
