import { rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { walNeeds } from '#catalog/wal-needs';
import { isUnwritable, messageOf } from '#common/errors';
import { makeDirectory, syncPath, type Owner } from '#common/files';
import { historyFileName, parseSegmentName, walFileKind } from '#postgres/wal-name';

import type { Operation } from '../operation.js';
import { isArchived, type WalSource } from '../wal/wal-source.js';
import type { RestorePlan } from './plan.js';
import { FOREIGN_WAL, KEPT_WAL } from './unarchived-wal.js';

/** What becomes of the WAL that only the destination has, when the destination is emptied. */
export class WalKeeper {
  private constructor(
    private readonly plan: RestorePlan,
    /** The folder that the files are moved to, unless they are safe in the repository. */
    private readonly shelf: string | undefined,
  ) {}

  /** Stores all of it, needed now or not: the next restore may aim later. */
  static async save(op: Operation, plan: RestorePlan): Promise<WalKeeper> {
    const { pgdata, trusted, marker } = plan.destination;
    if (!trusted) return new WalKeeper(plan, marker?.copy ? undefined : join(pgdata, FOREIGN_WAL));

    try {
      await saveInRepository(op, plan);
      await archiveReplayed(op, plan);
      return new WalKeeper(plan, undefined);
    } catch (error) {
      if (!isUnwritable(error)) throw error;
      op.log(
        'warning',
        `the unarchived WAL stays in "${join(pgdata, KEPT_WAL)}", so take a full backup soon: ${messageOf(error)}`,
      );
      return new WalKeeper(plan, join(pgdata, KEPT_WAL));
    }
  }

  /** Moves the files out of the way of the emptying. */
  async setAside(owner: Owner | undefined): Promise<void> {
    const { shelf } = this;
    const { unarchived, destination } = this.plan;
    if (shelf === undefined || unarchived.length === 0) return;

    // A clone that is refreshed every day must not pile its WAL up.
    const resuming = destination.marker?.finished === false;
    if (!destination.trusted && !resuming) await rm(shelf, { recursive: true, force: true });

    await makeDirectory(shelf, 0o700, owner);
    for (const { name, path } of unarchived) await rename(path, join(shelf, name));
    await syncPath(shelf);
    await syncPath(dirname(shelf));
  }

  /** Where a source of the plan is once the destination has been emptied. */
  locate(source: WalSource): WalSource {
    if (!this.plan.unarchived.some((file) => file === source)) return source;

    const { name } = source;
    return this.shelf === undefined
      ? { name, origin: 'saved' }
      : { name, origin: 'destination', path: join(this.shelf, name) };
  }
}

async function saveInRepository(op: Operation, { inventory }: RestorePlan): Promise<void> {
  const { records, cluster } = op.repository;
  const isNeeded = walNeeds(await records.load(), inventory.histories, cluster.walSegmentSize);
  const files = [...inventory.files.values()]
    .filter((source) => 'path' in source)
    .filter(({ origin }) => origin === 'destination')
    .filter(
      ({ name }) =>
        walFileKind(name) === 'history' || isNeeded(parseSegmentName(name, cluster.walSegmentSize)),
    );

  await op.pool.map(files, op.signal, ({ name, path }) =>
    op.pool.run('storeWalFile', { name, path, shelf: 'saved', compress: true }),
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
  { history, inventory, journey }: RestorePlan,
): Promise<void> {
  const histories = [...history.ancestors, history].flatMap(
    ({ timeline }) => inventory.files.get(historyFileName(timeline)) ?? [],
  );
  const unarchived = [...histories, ...journey.segments].filter(
    (source) => !isArchived(source) && !source.partial,
  );
  await op.pool.map(unarchived, op.signal, ({ name }) => op.pool.run('archiveSavedFile', name));
}
