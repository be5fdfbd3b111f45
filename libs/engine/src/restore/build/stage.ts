import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { rename, rm, rmdir, stat } from 'node:fs/promises';
import { basename, dirname, join, relative } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists, isWithin, makeDirectory, replaceFile, syncPath } from '#common/files';
import { formatSize } from '#common/units';

import { endingWith, type Operation } from '../../operation.js';
import { roomAt } from '../decide/free-space.js';
import type { FullPlan } from '../decide/full-plan.js';
import { stageKey } from '../decide/method.js';
import { foldersApart } from '../observe/destination.js';
import {
  STAGE_FOLDER,
  readStageState,
  stageFile,
  type StageState,
} from '../observe/stage-state.js';
import { ClusterWriter } from './cluster-writer.js';
import { moveEntries, removeEntries } from './move-entries.js';

/** How often the free space is looked at while a server runs on the same volumes. */
const ROOM_INTERVAL = 100;

/** The new cluster's files, built and proven apart from what is in their place. The caller holds the directory's lock. */
export class Stage {
  private constructor(private state: StageState) {}

  /** The stage that the plan has found ready, or else a new one with all of the plan's files. */
  static async of(op: Operation, plan: FullPlan): Promise<Stage> {
    const { pgdata } = plan.destination;
    if (plan.method === 'built') return new Stage(plan.destination.stage!);

    await removeStage(pgdata);
    try {
      const stage = await Stage.begin(plan);
      await stage.write(op, plan);
      return stage;
    } catch (error) {
      await removeStage(pgdata).catch(() => {});
      throw error;
    }
  }

  private static async begin(plan: FullPlan): Promise<Stage> {
    const { destination, owner } = plan;
    const { pgdata } = destination;
    const areas = [
      { directory: pgdata, work: join(pgdata, STAGE_FOLDER) },
      ...foldersApart(
        destination,
        plan.tablespaces.map(({ folder }) => folder),
      ).map((directory) => ({
        directory,
        work: join(dirname(directory), `${STAGE_FOLDER}.${basename(directory)}`),
      })),
    ];
    const made: string[] = [];
    for (const { work } of areas) made.push(...(await missingParents(work)));

    const stage = new Stage({
      phase: 'building',
      pgdata,
      since: Date.now(),
      requestId: plan.request.requestId ?? null,
      tip: plan.chain[0]!.id,
      key: stageKey(plan, owner),
      lacks: [...plan.lacks],
      fetchesWith: plan.supply.by === 'archive-get' ? [...plan.supply.words] : null,
      expiresAt: null,
      areas,
      made,
    });
    // The record comes first, so that it leads to whatever a kill leaves.
    await makeDirectory(areas[0]!.work, 0o700, owner);
    await stage.update({});
    for (const { work } of areas.slice(1)) await rm(work, { recursive: true, force: true });
    for (const { work } of areas) await makeDirectory(join(work, 'new'), 0o700, owner);
    return stage;
  }

  /** The directories that did not exist before it. */
  get made(): readonly string[] {
    return this.state.made;
  }

  /** Leaves it for a later step, which must come by that time. */
  leaveUntil(expiresAt: number): Promise<void> {
    return this.update({ expiresAt });
  }

  /** From here on no other restore takes its files. */
  spend(): Promise<void> {
    return this.update({ phase: 'spent' });
  }

  /** Renames the files into their places, which must be free. */
  async moveIn(): Promise<void> {
    for (const { directory, work } of this.state.areas) {
      const staged = join(work, 'new');
      if (await ifExists(stat(directory))) await moveEntries(staged, directory);
      else {
        // Replaying CREATE TABLESPACE expects to make the folder itself, so an empty one is left out.
        await rmdir(staged).catch(() => rename(staged, directory));
        await syncPath(dirname(directory));
      }
    }
  }

  /**
   * Takes a folder that is to be removed, and says whether it could. Removing takes as long as there
   * is data, so it is put off until the server runs again. No rename leaves its file system.
   */
  async takeWaste(folder: string): Promise<boolean> {
    for (const { work } of this.state.areas) {
      const isTaken = await rename(folder, join(work, randomUUID())).then(
        () => true,
        () => false,
      );
      if (isTaken) return true;
    }
    return false;
  }

  /** Builds all of the plan's files in it. */
  async write(op: Operation, plan: FullPlan): Promise<void> {
    using watch = watchRoom(plan, this.state);
    const writer = new ClusterWriter(endingWith(op, watch.signal), plan, plan.image, plan.owner);
    await writer.writeStaged((path) => this.pathOf(path));
    await this.update({ phase: 'built' });
  }

  private pathOf(path: string): string {
    const area = this.state.areas.findLast(({ directory }) => isWithin(directory, path))!;
    return join(area.work, 'new', relative(area.directory, path));
  }

  private async update(change: Partial<StageState>): Promise<void> {
    this.state = { ...this.state, ...change };
    await replaceFile(stageFile(this.state.pgdata), `${JSON.stringify(this.state)}\n`, {
      mode: 0o644,
    });
  }
}

/** Removes a directory's stage in whatever phase, if it has one. The caller holds the directory's lock. */
export async function removeStage(pgdata: string): Promise<void> {
  const own = join(pgdata, STAGE_FOLDER);
  if (!existsSync(own)) return;
  const state = await readStageState(pgdata);
  // A kill must not leave a part of it that passes for the whole.
  if (state?.phase === 'built') {
    await replaceFile(stageFile(pgdata), JSON.stringify({ ...state, phase: 'building' })).catch(
      () => rm(stageFile(pgdata)),
    );
  }

  for (const { work } of state?.areas.slice(1) ?? []) {
    await rm(work, { recursive: true, force: true });
  }
  await removeEntries(own, [stageFile(pgdata)]);
  await rm(own, { recursive: true, force: true });
  if (state?.phase === 'spent') return;
  for (const path of state?.made.toReversed() ?? []) await rmdir(path).catch(() => {});
}

async function missingParents(path: string): Promise<string[]> {
  const parent = dirname(path);
  return (await ifExists(stat(parent))) ? [] : [...(await missingParents(parent)), parent];
}

/** Aborts when a server that runs in the destination is left less room than is reserved for it. */
function watchRoom(
  { destination }: FullPlan,
  { areas }: StageState,
): { signal: AbortSignal } & Disposable {
  const shortage = new AbortController();
  const look = async (): Promise<void> => {
    for (const { work } of areas) {
      const { free, reserve } = await roomAt(work);
      if (free >= reserve) continue;
      shortage.abort(
        new PgmusterError(
          'DISK_FULL',
          `"${dirname(work)}" has only ${formatSize(free)} left, which the running server may need`,
          {
            facts: { path: dirname(work), availableBytes: free },
            hint: 'The cluster is untouched, and the new files are removed. Restore again: it then stops the server before it writes.',
          },
        ),
      );
    }
  };
  const timer = destination.isRunning
    ? setInterval(() => void look().catch(() => {}), ROOM_INTERVAL)
    : undefined;
  return { signal: shortage.signal, [Symbol.dispose]: () => clearInterval(timer) };
}
