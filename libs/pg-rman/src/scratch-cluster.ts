import { constants } from 'node:fs';
import { mkdir, readFile, rm, truncate } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';

import { BlockingFile } from '#common/files';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';

import { readFileList, readStoredFile, type ListedFile, type Payload } from './file-list.js';
import type { OldBackup } from './old-catalog.js';
import { RECORD_HEADER_SIZE, endsWithStrayMarker, readPageRecords } from './page-records.js';

/** The data directory that a chain of pg_rman's backups describes, rebuilt backup by backup. */
export class ScratchCluster {
  /** The name of the backup that the directory now equals. */
  at: string | undefined;

  private listed: readonly ListedFile[] = [];

  constructor(readonly path: string) {}

  async clear(): Promise<void> {
    this.at = undefined;
    this.listed = [];
    await rm(this.path, { recursive: true, force: true });
  }

  /** A FULL replaces everything. An INCR must follow the backup that it was taken after. */
  async apply(backup: OldBackup, signal: AbortSignal): Promise<void> {
    if (backup.mode === 'full') await this.clear();
    this.at = undefined;
    const listed = await readFileList(backup, 'database');

    const types = new Map(listed.map(({ path, type }) => [path, type === 'd']));
    for (const { path } of this.listed.filter(
      (old) => types.get(old.path) !== (old.type === 'd'),
    )) {
      await rm(join(this.path, path), { recursive: true, force: true });
    }

    for (const file of listed) {
      signal.throwIfAborted();
      const target = join(this.path, file.path);
      if (file.type === 'd') await mkdir(target, { recursive: true, mode: file.mode | 0o700 });
      else if (file.stored && file.type === 'F') await applyPages(backup, file, target);
      else if (file.stored && file.type === 'f') await applyPlain(backup, file, target);
    }
    this.at = backup.name;
    this.listed = listed;
  }
}

async function applyPages(backup: OldBackup, file: ListedFile, target: string): Promise<void> {
  await mkdir(dirname(target), { recursive: true, mode: 0o700 });
  using output = new BlockingFile(
    target,
    constants.O_WRONLY | constants.O_CREAT,
    file.mode | 0o600,
  );
  const content = readStoredFile(backup, 'database', file);

  for await (const record of readPageRecords(
    content,
    backup.mode === 'incremental',
    `${backup.name}/${file.path}`,
  )) {
    if ('page' in record) output.write(record.page, record.block * PAGE_SIZE);
    else await truncate(target, record.pageCount * PAGE_SIZE);
  }
}

async function applyPlain(backup: OldBackup, file: ListedFile, target: string): Promise<void> {
  const size = await copyOut(backup, 'database', file, target);

  const isRelation =
    /^(base|global|pg_tblspc)\//.test(file.path) && /^\d/.test(basename(file.path));
  const mayHaveMarker =
    backup.mode === 'incremental' && isRelation && size < PAGE_SIZE + RECORD_HEADER_SIZE;
  if (mayHaveMarker && endsWithStrayMarker(await readFile(target))) {
    await truncate(target, size - RECORD_HEADER_SIZE);
  }
}

/** Writes a stored file out whole, and returns its size. */
export async function copyOut(
  backup: OldBackup,
  payload: Payload,
  file: ListedFile,
  target: string,
): Promise<number> {
  await mkdir(dirname(target), { recursive: true, mode: 0o700 });
  using output = new BlockingFile(target, 'w', file.mode | 0o600);

  let size = 0;
  for await (const part of readStoredFile(backup, payload, file)) {
    output.write(part, size);
    size += part.length;
  }
  return size;
}
