import { lstat, mkdir, readdir, rename, rm, rmdir } from 'node:fs/promises';

import { LOST_AND_FOUND, ifExists, isWithin, syncPath } from '#common/files';

/** Names need not be UTF-8. */
function within(directory: Buffer, name: Buffer): Buffer {
  return Buffer.concat([directory, Buffer.from('/'), name]);
}

async function* entriesOf(
  directory: Buffer,
  preserved: readonly string[],
): AsyncGenerator<{ name: Buffer; isDirectory: boolean; holdsPreserved: boolean }> {
  const entries = await ifExists(readdir(directory, { withFileTypes: true, encoding: 'buffer' }));
  for (const entry of entries ?? []) {
    const path = within(directory, entry.name).toString();
    if (preserved.includes(path) || entry.name.toString() === LOST_AND_FOUND) continue;

    const isDirectory = entry.isDirectory();
    const holdsPreserved = isDirectory && preserved.some((other) => isWithin(path, other));
    yield { name: entry.name, isDirectory, holdsPreserved };
  }
}

/**
 * Moves a directory's entries into another by renames, durably. It goes into a folder that holds
 * something `preserved`, or that both have. Running it again finishes what a kill has left.
 */
export async function moveEntries(
  from: string | Buffer,
  to: string | Buffer,
  preserved: readonly string[] = [],
): Promise<void> {
  const source = Buffer.from(from);
  const target = Buffer.from(to);
  if (!(await ifExists(lstat(source)))) return;

  for await (const { name, isDirectory, holdsPreserved } of entriesOf(source, preserved)) {
    const here = within(source, name);
    const there = within(target, name);
    const isTaken = isDirectory && (await ifExists(lstat(there)))?.isDirectory();
    if (!isTaken && !holdsPreserved) {
      await rename(here, there);
      continue;
    }
    if (!isTaken) await mkdir(there, 0o700);
    await moveEntries(here, there, preserved);
    if (!holdsPreserved) await rmdir(here);
  }
  await syncPath(target);
  await syncPath(source);
}

/** Removes a directory's entries, but for the `preserved` ones. Follows no link. */
export async function removeEntries(
  directory: string | Buffer,
  preserved: readonly string[],
): Promise<void> {
  const path = Buffer.from(directory);
  for await (const { name, holdsPreserved } of entriesOf(path, preserved)) {
    if (holdsPreserved) await removeEntries(within(path, name), preserved);
    else await rm(within(path, name), { recursive: true, force: true });
  }
  await ifExists(syncPath(path));
}
