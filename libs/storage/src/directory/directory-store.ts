import { randomBytes } from 'node:crypto';
import { readFileSync, readSync } from 'node:fs';
import type { Stats } from 'node:fs';
import * as fs from 'node:fs/promises';
import { basename, dirname, join, relative } from 'node:path';

import { mapConcurrently } from '#common/concurrency';
import { PgmusterError, hasErrno } from '#common/errors';
import {
  LOST_AND_FOUND,
  handOverTo,
  ifExists,
  syncPath,
  withPath,
  type Owner,
} from '#common/files';

import { eitherWay } from './blocking.js';
import type { DirectoryLocation } from './directory-location.js';
import type { Capabilities } from '../capabilities.js';
import { capabilitiesAt } from '../location.js';
import type {
  ObjectInfo,
  ObjectReader,
  ObjectStore,
  ObjectWriter,
  WriteOptions,
} from '../object-store.js';

const UNFINISHED = '.unfinished';

/** Objects as files. New ones get the owner and the group access of the top directory. */
export class DirectoryStore implements ObjectStore {
  readonly capabilities: Capabilities;
  readonly location: DirectoryLocation;

  constructor(private readonly root: string) {
    this.location = { kind: 'directory', path: root };
    this.capabilities = capabilitiesAt(this.location);
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.unlessAbsent(readWhole(this.pathOf(key)));
  }

  async openReader(key: string): Promise<ObjectReader> {
    const path = this.pathOf(key);
    const handle = await this.unlessAbsent(fs.open(path, 'r'));

    return {
      async read(offset, into) {
        let done = 0;
        while (handle && done < into.length) {
          const bytesRead = await readAt(handle, into.subarray(done), offset + done).catch(
            (error: unknown) => Promise.reject(withPath(error, path)),
          );
          if (bytesRead === 0) break;
          done += bytesRead;
        }
        return done;
      },
      [Symbol.asyncDispose]: async () => handle?.close(),
    };
  }

  async put(key: string, data: Uint8Array, options?: WriteOptions): Promise<void> {
    await using file = await this.begin(key);
    await file.append(data);
    await file.publish(fs.rename, options);
  }

  async create(key: string, data: Uint8Array, options?: WriteOptions): Promise<boolean> {
    await using file = await this.begin(key);
    await file.append(data);
    try {
      // Unlike a rename, a link fails when the name is taken.
      await file.publish(fs.link, options);
      return true;
    } catch (error) {
      if (!hasErrno(error, 'EEXIST')) throw error;
      // The winner may have been killed before it synced the name that the caller now relies on.
      await syncPath(dirname(this.pathOf(key)));
      return false;
    }
  }

  openWriter(key: string): Promise<ObjectWriter> {
    return this.begin(key);
  }

  async list(prefix: string): Promise<string[]> {
    const files = await this.filesUnder(this.pathOf(prefix));
    return files
      .filter((path) => !path.endsWith(UNFINISHED))
      .map((path) => relative(this.root, path))
      .sort();
  }

  async children(prefix: string): Promise<string[]> {
    const names = (await this.unlessAbsent(fs.readdir(this.pathOf(prefix)))) ?? [];
    return names.filter((name) => !name.endsWith(UNFINISHED) && name !== LOST_AND_FOUND).sort();
  }

  async stat(key: string): Promise<ObjectInfo | undefined> {
    const stats = await this.unlessAbsent(fs.stat(this.pathOf(key)));
    return stats && { key, size: stats.size, modifiedAt: stats.mtimeMs };
  }

  async delete(keys: readonly string[]): Promise<void> {
    await mapConcurrently(keys, 8, (key) => ifExists(fs.unlink(this.pathOf(key))));
  }

  async deletePrefix(prefix: string): Promise<void> {
    await fs.rm(this.pathOf(prefix), { recursive: true, force: true, maxRetries: 3 });
  }

  async discardUnfinished(prefix: string, before: number): Promise<void> {
    for (const path of await this.filesUnder(this.pathOf(prefix))) {
      const stats = path.endsWith(UNFINISHED) ? await ifExists(fs.stat(path)) : undefined;
      if (!stats || stats.mtimeMs >= before) continue;
      await ifExists(stats.isDirectory() ? fs.rmdir(path) : fs.unlink(path));
    }
  }

  private pathOf(key: string): string {
    if (key.split('/').includes('..')) throw new Error(`the key "${key}" leaves the store`);
    return join(this.root, key);
  }

  private async filesUnder(directory: string): Promise<string[]> {
    const entries = (await this.unlessAbsent(fs.readdir(directory, { withFileTypes: true }))) ?? [];
    const found: string[][] = [];
    for (const entry of entries.filter(({ name }) => name !== LOST_AND_FOUND)) {
      const path = join(directory, entry.name);
      const isFolder = entry.isDirectory() && !entry.name.endsWith(UNFINISHED);
      found.push(isFolder ? await this.filesUnder(path) : [path]);
    }
    return found.flat();
  }

  private async unlessAbsent<T>(operation: Promise<T>): Promise<T | undefined> {
    const result = await ifExists(operation);
    if (result === undefined) await this.statRoot();
    return result;
  }

  private async statRoot(): Promise<Stats> {
    const stats = await ifExists(fs.stat(this.root));
    if (stats) return stats;

    throw new PgmusterError('REPOSITORY_NOT_FOUND', `the directory "${this.root}" does not exist`, {
      facts: { path: this.root },
      hint: 'Check the path and its mount. "pgmuster init" makes a new repository.',
    });
  }

  private async begin(key: string): Promise<UnfinishedFile> {
    try {
      return await this.beginOnce(key);
    } catch (error) {
      // Two writers that make one folder at once may replace each other's, as long as it is empty.
      if (!hasErrno(error, 'ENOENT')) throw error;
      return this.beginOnce(key);
    }
  }

  private async beginOnce(key: string): Promise<UnfinishedFile> {
    const path = this.pathOf(key);
    const top = await this.statRoot();
    const owner = handOverTo(top);

    // One level at a time: a store that went away must not be made anew on the bare mount point.
    let directory = this.root;
    for (const name of key.split('/').slice(0, -1)) {
      directory = join(directory, name);
      await ensureFolder(directory, (top.mode & 0o2070) | 0o700, owner);
    }

    const temporary = unfinishedName(path);
    const file = new UnfinishedFile(
      await fs.open(temporary, 'wx', 0o600),
      temporary,
      path,
      this.root,
    );
    if (top.mode & 0o060) await file.handle.chmod((top.mode & 0o060) | 0o600);
    if (owner) await file.handle.chown(owner.uid, owner.gid);
    return file;
  }
}

function unfinishedName(path: string): string {
  return join(dirname(path), `.${basename(path)}.${randomBytes(6).toString('hex')}${UNFINISHED}`);
}

/** A folder gets its name only once it has its owner and mode, so that a kill leaves none that shuts the cluster's user out. */
async function ensureFolder(path: string, mode: number, owner: Owner | undefined): Promise<void> {
  if (await ifExists(fs.stat(path))) return;
  const isPrivate = !owner && mode === 0o700;
  const made = isPrivate ? path : unfinishedName(path);
  try {
    await fs.mkdir(made, { mode: 0o700 });
    if (isPrivate) return;
    await fs.chmod(made, mode);
    if (owner) await fs.chown(made, owner.uid, owner.gid);
    await fs.rename(made, path);
  } catch (error) {
    if (!isPrivate) await ifExists(fs.rmdir(made));
    if (!hasErrno(error, 'EEXIST', 'ENOTEMPTY')) throw error;
  }
}

class UnfinishedFile implements ObjectWriter {
  constructor(
    readonly handle: fs.FileHandle,
    private readonly temporary: string,
    private readonly path: string,
    private readonly root: string,
  ) {}

  async append(data: Uint8Array): Promise<void> {
    try {
      for (let done = 0; done < data.length;) {
        done += (await this.handle.write(data, done)).bytesWritten;
      }
    } catch (error) {
      throw withPath(error, this.path);
    }
  }

  async commit(): Promise<void> {
    await this.publish(fs.rename);
  }

  async publish(
    move: (from: string, to: string) => Promise<void>,
    { durable = true, after }: WriteOptions = {},
  ): Promise<void> {
    try {
      if (durable) await this.handle.sync();
      await this.handle.close();
    } catch (error) {
      throw withPath(error, this.path);
    }
    await after;
    await move(this.temporary, this.path);
    if (!durable) return;

    // Up to the top, since whoever made these directories may not have lived to sync them.
    for (let path = this.path; relative(this.root, path) !== ''; path = dirname(path)) {
      await syncPath(dirname(path));
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.handle.close().catch(() => {});
    await ifExists(fs.unlink(this.temporary));
  }
}

function readWhole(path: string): Promise<Buffer> {
  return eitherWay<Buffer>(
    () => readFileSync(path),
    () => fs.readFile(path),
  );
}

function readAt(handle: fs.FileHandle, into: Uint8Array, position: number): Promise<number> {
  return eitherWay(
    () => readSync(handle.fd, into, 0, into.length, position),
    async () => (await handle.read(into, 0, into.length, position)).bytesRead,
  );
}
