import { readdir } from 'node:fs/promises';
import { join } from 'node:path';

import { hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import type { Operation } from '#engine/operation';
import { walFileKind } from '#postgres/wal/wal-name';

import { readFileList, readWholeFile } from './file-list.js';
import type { OldBackup } from './old-catalog.js';

export interface WalImport {
  storedBytes: number;
  readonly problems: string[];
}

/** Stores a backup's WAL files that the repository lacks. One bad file stops no other. */
export async function importWal(
  op: Operation,
  backup: OldBackup,
  compress: boolean,
): Promise<WalImport> {
  const { wal, cluster } = op.repository;
  const result: WalImport = { storedBytes: 0, problems: [] };

  const files = await noting(result, readFileList(backup, 'arclog'));
  for (const file of (files ?? []).filter(({ path, stored }) => stored && walFileKind(path))) {
    op.signal.throwIfAborted();
    if ((await wal.storedSize(file.path)) !== undefined) continue;

    const store = async (): Promise<void> => {
      const bytes = await readWholeFile(backup, 'arclog', file, cluster.walSegmentSize);
      result.storedBytes += await wal.archive(
        { name: file.path, bytes, writtenAt: file.mtime },
        compress,
      );
    };
    await noting(result, store());
  }
  return result;
}

/** Returns the problems that it met. */
export async function importHistories(op: Operation, catalog: string): Promise<string[]> {
  const directory = join(catalog, 'timeline_history');
  const result: WalImport = { storedBytes: 0, problems: [] };

  for (const name of ((await ifExists(readdir(directory))) ?? []).filter(
    (entry) => walFileKind(entry) === 'history',
  )) {
    await noting(
      result,
      op.pool.run('storeWalFile', {
        name,
        path: join(directory, name),
        origin: 'archived',
        compress: false,
      }),
    );
  }
  return result.problems;
}

async function noting<T>({ problems }: WalImport, work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (!hasCode(error, 'CORRUPT_DATA', 'WRONG_CLUSTER', 'WAL_CONFLICT')) throw error;
    problems.push(error.message);
    return undefined;
  }
}
