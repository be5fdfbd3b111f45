import { constants, lstatSync, readdirSync, rmdirSync, unlinkSync } from 'node:fs';

import { hasErrno } from '#common/errors';
import { LOST_AND_FOUND, mayAccess } from '#common/files';

import type { WorkerContext } from '../../pool/worker-context.js';

const USER = process.geteuid?.();

interface Entry {
  readonly path: Buffer;
  readonly isDirectory: boolean;
}

/** What is under a directory, children before their parent. Names need not be UTF-8. */
function* entriesUnder(directory: Buffer, preserved: ReadonlySet<string>): Generator<Entry> {
  if (!lstatSync(directory, { throwIfNoEntry: false })?.isDirectory()) return;

  for (const entry of readdirSync(directory, { withFileTypes: true, encoding: 'buffer' })) {
    const path = Buffer.concat([directory, Buffer.from('/'), entry.name]);
    if (preserved.has(path.toString()) || entry.name.toString() === LOST_AND_FOUND) continue;
    if (entry.isDirectory() && mayAccess(path, constants.R_OK | constants.X_OK)) {
      yield* entriesUnder(path, preserved);
    }
    yield { path, isDirectory: entry.isDirectory() };
  }
}

/** Empties a directory, but for the `preserved` paths and the `reusable` files. Follows no link. */
export function clearDirectory(
  _: WorkerContext,
  request: { directory: string; preserved: readonly string[]; reusable: readonly string[] },
): void {
  const reusable = new Set(request.reusable);
  for (const { path, isDirectory } of entriesUnder(
    Buffer.from(request.directory),
    new Set(request.preserved),
  )) {
    if (reusable.has(path.toString()) && isOwnFile(path)) continue;
    try {
      if (isDirectory) rmdirSync(path);
      else unlinkSync(path);
    } catch (error) {
      // A directory stays when it holds something preserved, or is a mount point.
      if (!isDirectory || !hasErrno(error, 'ENOTEMPTY', 'EBUSY')) throw error;
    }
  }
}

/** Whether we can write into it. If it has a second name, that would change another cluster too. */
function isOwnFile(path: Buffer): boolean {
  const stats = lstatSync(path);
  const isWritable = USER === 0 || (stats.uid === USER && (stats.mode & 0o600) === 0o600);
  return stats.isFile() && stats.nlink === 1 && isWritable;
}

/** The bytes that emptying some directories would free on one device. */
export function measureDirectories(
  _: WorkerContext,
  request: { directories: readonly string[]; preserved: readonly string[]; device: number },
): number {
  // A directory that lies inside another is counted in its own turn.
  const passOver = new Set([...request.preserved, ...request.directories]);
  let bytes = 0;

  for (const directory of request.directories) {
    for (const { path } of entriesUnder(Buffer.from(directory), passOver)) {
      const stats = lstatSync(path);
      if (stats.dev === request.device && stats.nlink === 1) bytes += stats.blocks * 512;
    }
  }
  return bytes;
}
