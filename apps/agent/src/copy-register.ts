import { readFile, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';

import * as v from 'valibot';

import { ifExists, makeDirectory, replaceFile } from '#common/files';
import { readMarker } from '#engine/restore-marker';
import { readStageState } from '#engine/restore/observe/stage-state';
import { runningPostmaster } from '#postgres/server/postmaster';
import { CopySchema, type Copy } from '#workflows/reports';

const EntrySchema = v.pipe(
  v.string(),
  v.parseJson(),
  v.object({ ...v.omit(CopySchema, ['running']).entries, cluster: v.string() }),
);
type Entry = v.InferOutput<typeof EntrySchema>;

/** The copies that restores have made on this host. One counts for as long as its directory bears its id, and is not backed up. */
export class CopyRegister {
  constructor(private readonly folder: string) {}

  async add(entry: Entry): Promise<void> {
    await makeDirectory(this.folder, 0o700);
    await replaceFile(join(this.folder, entry.id), JSON.stringify(entry));
  }

  forget(id: string): Promise<void> {
    return rm(join(this.folder, id), { force: true });
  }

  async of(cluster: string): Promise<Copy[]> {
    const copies: Copy[] = [];
    for (const { cluster: owner, ...copy } of await this.entries()) {
      if (owner !== cluster || !(await holdsCopy(copy.pgdata, copy.id))) continue;

      const server = await runningPostmaster(copy.pgdata).catch(() => undefined);
      copies.push({ ...copy, port: server?.port ?? copy.port, running: server !== undefined });
    }
    return copies;
  }

  /** The data directories of all clusters' copies. One that cannot be looked into counts. */
  async directories(): Promise<string[]> {
    const directories: string[] = [];
    for (const { pgdata, id } of await this.entries()) {
      if (await holdsCopy(pgdata, id).catch(() => true)) directories.push(pgdata);
    }
    return directories;
  }

  private async entries(): Promise<Entry[]> {
    const entries: Entry[] = [];
    for (const name of (await ifExists(readdir(this.folder))) ?? []) {
      const text = await ifExists(readFile(join(this.folder, name), 'utf8'));
      const parsed = v.safeParse(EntrySchema, text);
      if (parsed.success && parsed.output.id === name) entries.push(parsed.output);
    }
    return entries;
  }
}

/** A restore that was interrupted early has left only its stage. */
async function holdsCopy(pgdata: string, id: string): Promise<boolean> {
  const marker = await readMarker(pgdata);
  return marker
    ? marker.copy && marker.requestId === id
    : (await readStageState(pgdata))?.requestId === id;
}
