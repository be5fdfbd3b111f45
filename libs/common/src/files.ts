import {
  accessSync,
  closeSync,
  fchmodSync,
  fchownSync,
  fstatSync,
  fsync,
  ftruncateSync,
  openSync,
  readSync,
  writeSync,
} from 'node:fs';
import { chown, mkdir, open, realpath, rename } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { promisify } from 'node:util';

import { hasErrno } from './errors.js';

/** At the top of a mounted volume. It is root's, and nobody else may look into it. */
export const LOST_AND_FOUND = 'lost+found';

export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

export function runningAsRoot(): boolean {
  return process.geteuid?.() === 0;
}

/** Whom root hands new files to, so that the owner of `like` can still use them. */
export function handOverTo(like: Owner | undefined): Owner | undefined {
  return runningAsRoot() && like && like.uid !== 0 ? { uid: like.uid, gid: like.gid } : undefined;
}

/** The result of a file operation, or undefined when the file does not exist. */
export async function ifExists<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation;
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return undefined;
    throw error;
  }
}

/** Whether `path` is `parent` or lies under it, by components: /data_ts is not under /data. */
export function isWithin(parent: string, path: string): boolean {
  const rest = relative(parent, path);
  return rest !== '..' && !rest.startsWith('../');
}

/** Resolves the links in a path whose last components need not exist yet. */
export async function resolveLinks(path: string): Promise<string> {
  const absolute = resolve(path);
  const real = await ifExists(realpath(absolute));
  return real ?? join(await resolveLinks(dirname(absolute)), basename(absolute));
}

/** Makes a file's content, or a directory's entries, durable. */
export async function syncPath(path: string | Buffer): Promise<void> {
  await using handle = await open(path, 'r');
  await syncDescriptor(handle.fd);
}

/** Some shares cannot sync a directory. PostgreSQL accepts these two answers from them too. */
export async function syncDescriptor(fd: number): Promise<void> {
  try {
    await promisify(fsync)(fd);
  } catch (error) {
    if (!hasErrno(error, 'EINVAL', 'EBADF') || !fstatSync(fd).isDirectory()) throw error;
  }
}

/** Whether this user may use a path in the way that `mode`, of `fs.constants`, says. */
export function mayAccess(path: string | Buffer, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch (error) {
    return !hasErrno(error, 'EACCES', 'EPERM', 'EROFS');
  }
}

/** Creates a directory and its missing parents, durably. */
export async function makeDirectory(path: string, mode: number, owner?: Owner): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode });
  if (first === undefined) return;

  for (let made = resolve(path); isWithin(first, made); made = dirname(made)) {
    if (owner) await chown(made, owner.uid, owner.gid);
    await syncPath(dirname(made));
  }
}

/** Where `replaceFile` writes first, and what a kill may leave of it. */
export function replacementOf(path: string): string {
  return `${path}.pgmuster-new`;
}

/** Replaces a small file atomically and durably. */
export async function replaceFile(
  path: string,
  content: string | Uint8Array,
  access: { mode?: number; owner?: Owner } = {},
): Promise<void> {
  const temporary = replacementOf(path);
  {
    await using handle = await open(temporary, 'w', access.mode ?? 0o600);
    if (access.owner) await handle.chown(access.owner.uid, access.owner.gid);
    await handle.writeFile(content);
    await handle.sync();
  }
  await rename(temporary, path);
  await syncPath(dirname(path));
}

/** A file for blocking, positioned I/O. Not for the thread that holds a job's lock. */
export class BlockingFile implements Disposable {
  private readonly fd: number;

  constructor(
    private readonly path: string,
    flags: string | number,
    mode?: number,
  ) {
    this.fd = openSync(path, flags, mode);
  }

  /** Fills `into` unless the file ends first, and returns the number of bytes read. */
  read(into: Uint8Array, position: number): number {
    let done = 0;
    try {
      while (done < into.length) {
        const count = readSync(this.fd, into, done, into.length - done, position + done);
        if (count === 0) break;
        done += count;
      }
    } catch (error) {
      throw withPath(error, this.path);
    }
    return done;
  }

  write(data: Uint8Array, position: number): void {
    try {
      for (let done = 0; done < data.length;) {
        done += writeSync(this.fd, data, done, data.length - done, position + done);
      }
    } catch (error) {
      throw withPath(error, this.path);
    }
  }

  /** Shortens the file if it is longer. */
  cutTo(size: number): void {
    if (fstatSync(this.fd).size > size) ftruncateSync(this.fd, size);
  }

  setAccess(mode: number, owner: Owner | undefined): void {
    // A change that changes nothing would still have the inode written.
    const now = fstatSync(this.fd);
    if ((now.mode & 0o7777) !== mode) fchmodSync(this.fd, mode);
    if (owner && (now.uid !== owner.uid || now.gid !== owner.gid)) {
      fchownSync(this.fd, owner.uid, owner.gid);
    }
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }
}

/** Calls on a descriptor fail without saying which file it was. */
export function withPath(error: unknown, path: string): unknown {
  return error instanceof Error && !('path' in error) ? Object.assign(error, { path }) : error;
}
