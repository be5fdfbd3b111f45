import { mkdir, readFile, readdir, rm, statfs, writeFile } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';

import { hasErrno } from '#common/errors';
import { ifExists } from '#common/files';
import { walFileKind } from '#postgres/wal/wal-name';

import { spoolRoom } from './spool-room.js';

const LAST_ERROR = 'last-error';

/**
 * A folder in pg_wal through which one call of `archive-push` or `archive-get` prepares the next,
 * for `bin/pgmuster` to finish without starting Node. A note holds the command line that it is
 * valid for. There are no notes of absence, and nothing in it need survive a crash.
 */
export class Spool {
  readonly path: string;

  constructor(readonly pgdata: string) {
    this.path = join(pgdata, 'pg_wal', 'pgmuster_spool');
  }

  /** The spool of the cluster whose pg_wal holds `walPath`, if one's does. */
  static beside(walPath: string): Spool | undefined {
    const folder = dirname(resolve(walPath));
    return basename(folder) === 'pg_wal' ? new Spool(dirname(folder)) : undefined;
  }

  async create(): Promise<void> {
    // Not recursive: a cluster that has been removed must not be begun again.
    await mkdir(this.path, 0o700).catch((error: unknown) => {
      if (!hasErrno(error, 'EEXIST')) throw error;
    });
  }

  /** Where a restore from a bucket leaves a segment as it is stored. */
  storedPath(name: string): string {
    return join(this.path, `${name}.stored`);
  }

  /** Where a restore leaves a file that its plan has proven, synced, for any call of `archive-get`. */
  plannedPath(name: string): string {
    return join(this.path, `${name}.planned`);
  }

  async names(): Promise<string[]> {
    return (await ifExists(readdir(this.path))) ?? [];
  }

  /** `call` is the command line for the file `own`; the note is for the same one with `name`. */
  note(name: string, kind: 'pushed' | 'fetched', call: string, own: string): Promise<void> {
    const at = call.lastIndexOf(own);
    return writeFile(
      join(this.path, `${name}.${kind}`),
      `${call.slice(0, at)}${name}${call.slice(at + own.length)}\n`,
    );
  }

  async remove(names: readonly string[]): Promise<void> {
    for (const name of names) await rm(join(this.path, name), { force: true });
  }

  /**
   * Gives back the room that the recovery may need, and returns how many segments may be fetched
   * ahead. What a restore has left goes first. All of it can be fetched again.
   */
  async yieldRoom(segmentSize: number): Promise<number> {
    const names = await this.names();
    const waiting = names.filter((name) => walFileKind(name) === 'segment');
    const { bavail, bsize } = await statfs(dirname(this.path));
    const { ahead, isShort } = spoolRoom(bavail * bsize, waiting.length, segmentSize);

    if (isShort) await this.remove(names.filter((name) => /\.(stored|planned)$/.test(name)));
    // The note goes first, or the launcher would wait for the file.
    if (ahead === 0) await this.remove(waiting.flatMap((name) => [`${name}.fetched`, name]));
    return ahead;
  }

  /** PostgreSQL keeps only the fact that its archiver failed, and not why. */
  async setLastError(message: string | undefined): Promise<void> {
    if (message === undefined) return this.remove([LAST_ERROR]);
    await this.create();
    await writeFile(join(this.path, LAST_ERROR), message);
  }

  lastError(): Promise<string | undefined> {
    return ifExists(readFile(join(this.path, LAST_ERROR), 'utf8'));
  }
}
