import { basename, relative } from 'node:path';

import { LOST_AND_FOUND, isWithin } from '#common/files';
import { isServersOwn } from '#postgres/cluster/data-directory';

import type { Operation } from '../../operation.js';
import { refuseDestination } from './destination-guards.js';
import type { Obstacle } from './survey.task.js';

const PROBLEMS: Readonly<Record<Obstacle['why'], string>> = {
  mount: 'is a mount point',
  'mounted file': 'is a mount point',
  rights: 'cannot be moved or removed by this user',
};

export interface Obstacles {
  /** The size of what can be moved. */
  readonly bytes: number;
  /** What is no part of the cluster and cannot be moved, and so stays. */
  readonly preserved: readonly string[];
  /** A part of the cluster that can be emptied, but not moved. */
  readonly mountedPart: string | undefined;
  readonly warnings: readonly string[];
}

/** Finds what is in a restore's way, and refuses if the cluster cannot be built around it. */
export async function findObstacles(
  op: Operation,
  cluster: { pgdata: string; walDirectory: string; tablespaceFolders: readonly string[] },
  preserved: readonly string[],
): Promise<Obstacles> {
  const { pgdata, walDirectory, tablespaceFolders } = cluster;
  const directories = [pgdata, walDirectory, ...tablespaceFolders];
  const survey = await op.pool.run('surveyDirectories', { directories, preserved });

  const isPart = ({ path }: Obstacle): boolean =>
    isServersOwn(
      relative(
        directories.findLast((directory) => isWithin(directory, path))!,
        path,
      ),
    );
  const parts = survey.obstacles.filter(isPart);
  const stuck = parts.find(({ why }) => why !== 'mount');
  if (stuck) {
    throw refuseDestination(
      `"${stuck.path}" is part of the cluster, and ${PROBLEMS[stuck.why]}`,
      { path: stuck.path },
      stuck.why === 'rights'
        ? "Nothing was changed. Give it to the cluster's owner, or restore as root."
        : 'Nothing was changed. Unmount it for the restore, or restore into another directory.',
    );
  }

  const others = survey.obstacles.filter((obstacle) => !isPart(obstacle));
  const isExpected = ({ path }: Obstacle): boolean =>
    basename(path) === LOST_AND_FOUND || directories.some((directory) => isWithin(path, directory));
  return {
    bytes: survey.bytes,
    preserved: others.map(({ path }) => path),
    mountedPart: parts[0]?.path ?? survey.mounted.find((path) => tablespaceFolders.includes(path)),
    warnings: others
      .filter((obstacle) => !isExpected(obstacle))
      .map(
        ({ path, why }) => `"${path}" ${PROBLEMS[why]}, so it stays as it is and is not restored`,
      ),
  };
}
