import type { Stats } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';

/**
 * Folders in pg_wal for WAL that is nowhere else. Each has a subfolder for each occasion, which only
 * a person removes. Versions up to 0.2.0 put some files straight into them.
 */
export const ASIDE_FOLDERS = {
  /** The cluster's unarchived WAL, when the repository cannot take it. */
  kept: 'pgmuster_kept',
  /** Unarchived WAL that may be a clone's, and so is not replayed. */
  foreign: 'pgmuster_foreign',
  /** WAL that differs from the archive's under the same name. */
  diverged: 'pgmuster_diverged',
  /** The WAL of a restored cluster that was undone, when the repository cannot take it. */
  undone: 'pgmuster_undone',
} as const;

export type AsideKind = keyof typeof ASIDE_FOLDERS;

/** The folder for what a restore or an undo sets aside now. */
export function newOccasion(walDirectory: string, kind: AsideKind): string {
  return join(walDirectory, ASIDE_FOLDERS[kind], new Date().toISOString().replace(/[-:]/g, ''));
}

/** The folders of earlier occasions, the latest first. */
export async function occasionsIn(walDirectory: string, kind: AsideKind): Promise<string[]> {
  const folder = join(walDirectory, ASIDE_FOLDERS[kind]);
  const names = (await ifExists(readdir(folder))) ?? [];
  const occasions = names
    .filter((name) => /^\d{8}T[\d.]+Z$/.test(name))
    .sort()
    .toReversed();
  return [...occasions.map((name) => join(folder, name)), folder];
}

/** Every file that has been set aside in a WAL directory. */
export async function asideFilesIn(
  walDirectory: string,
): Promise<Array<{ path: string; stats: Stats }>> {
  const files: Array<{ path: string; stats: Stats }> = [];
  for (const name of Object.values(ASIDE_FOLDERS)) {
    const entries = await ifExists(
      readdir(join(walDirectory, name), { recursive: true, withFileTypes: true }),
    );
    for (const entry of entries?.filter((one) => one.isFile()) ?? []) {
      const path = join(entry.parentPath, entry.name);
      files.push({ path, stats: await stat(path) });
    }
  }
  return files;
}
