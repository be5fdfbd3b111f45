import { accessSync, constants, existsSync, lstatSync, readFileSync, readdirSync } from 'node:fs';
import type { Stats } from 'node:fs';
import { dirname } from 'node:path';

import { hasErrno } from '#common/errors';
import { LOST_AND_FOUND, mayAccess } from '#common/files';

import type { WorkerContext } from '../../pool/worker-context.js';

const STICKY = 0o1000;

/** Something that this user can neither move nor remove. */
export interface Obstacle {
  readonly path: string;
  readonly why: 'mount' | 'mounted file' | 'rights';
}

export interface Survey {
  readonly bytes: number;
  readonly obstacles: readonly Obstacle[];
  /** The requested directories that are mount points themselves. */
  readonly mounted: readonly string[];
}

/** Goes through a cluster's directories. Its server may be running. Follows no link. */
export function surveyDirectories(
  _: WorkerContext,
  request: { directories: readonly string[]; preserved: readonly string[] },
): Survey {
  const passOver = new Set([...request.preserved, ...request.directories]);
  const mounts = mountPoints();
  const obstacles: Obstacle[] = [];
  let bytes = 0;

  // A subvolume is in no table of mounts, and no rename crosses its edge either.
  const isMounted = (path: string, stats: Stats, parent: Stats): boolean =>
    mounts.has(path) || (stats.isDirectory() && stats.dev !== parent.dev);

  const visit = (directory: Buffer, parent: Stats): void => {
    for (const name of namesIn(directory)) {
      const path = Buffer.concat([directory, Buffer.from('/'), name]);
      const text = path.toString();
      const stats = passOver.has(text) ? undefined : lstatSync(path, { throwIfNoEntry: false });
      if (!stats) continue;

      if (isMounted(text, stats, parent)) {
        obstacles.push({ path: text, why: stats.isDirectory() ? 'mount' : 'mounted file' });
      } else if (name.toString() === LOST_AND_FOUND || !isRemovable(path, stats)) {
        obstacles.push({ path: text, why: 'rights' });
      } else if (stats.isDirectory()) visit(path, stats);
      else bytes += stats.size;
    }
  };

  const mounted: string[] = [];
  for (const directory of new Set(request.directories)) {
    const stats = lstatSync(directory, { throwIfNoEntry: false });
    if (!stats?.isDirectory()) continue;
    if (isMounted(directory, stats, lstatSync(dirname(directory)))) mounted.push(directory);
    visit(Buffer.from(directory), stats);
  }
  return { bytes, obstacles, mounted };
}

function namesIn(directory: Buffer): Buffer[] {
  try {
    return readdirSync(directory, 'buffer');
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return [];
    throw error;
  }
}

function isRemovable(path: Buffer, stats: Stats): boolean {
  if (stats.isDirectory()) {
    const isGuarded = (stats.mode & STICKY) !== 0 && ![0, stats.uid].includes(process.geteuid!());
    // A following copy's is read-only, which its owner takes back.
    const isOwnLinks = stats.uid === process.geteuid!() && path.toString().endsWith('/pg_tblspc');
    return (
      isOwnLinks ||
      (!isGuarded && mayAccess(path, constants.R_OK | constants.W_OK | constants.X_OK))
    );
  }
  try {
    if (stats.isFile()) accessSync(path, constants.W_OK);
    return true;
  } catch (error) {
    // Removing a file takes no right to it. This answer is for one that is marked immutable.
    return !hasErrno(error, 'EPERM');
  }
}

function mountPoints(): Set<string> {
  const table = '/proc/self/mountinfo';
  const lines = existsSync(table) ? readFileSync(table, 'utf8').split('\n') : [];
  const unescape = (_: string, code: string): string => String.fromCharCode(parseInt(code, 8));
  return new Set(
    lines.map((line) => (line.split(' ')[4] ?? '').replace(/\\([0-7]{3})/g, unescape)),
  );
}
