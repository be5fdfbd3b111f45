import { existsSync } from 'node:fs';
import { constants, open, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { mayAccess, syncPath } from '#common/files';
import { homeDirectory } from '#common/user';

import type { RescueRequest } from './rescue-request.js';

export interface ScriptPlace {
  readonly path: string;
  /** The name is this request's own, so a file there is from an attempt that did not commit. */
  readonly isOwn: boolean;
}

/** Where a rescue's script goes: the user's home, which outlasts a reboot, or else beside the scratch server. */
export function scriptPlaceOf(
  { database, scratch, requestId }: Pick<RescueRequest, 'database' | 'scratch' | 'requestId'>,
  schema: string,
): ScriptPlace {
  const home = homeDirectory();
  const folder = existsSync(home) && mayAccess(home, constants.W_OK) ? home : dirname(scratch);
  const words = [database, schema, ...(requestId === undefined ? [] : [requestId])];
  const name = `finish-${words.map((word) => word.replaceAll(/[^\w-]/g, '_')).join('-')}.sql`;
  return { path: join(folder, name), isOwn: requestId !== undefined };
}

/** Writes a new file that only this user can read. If `path` is taken, the name gets a number. */
export async function writeScript({ path, isOwn }: ScriptPlace, script: Buffer): Promise<string> {
  if (isOwn) await rm(path, { force: true });
  for (let n = 1; ; n++) {
    const numbered = n === 1 ? path : path.replace(/\.sql$/, `-${n}.sql`);
    await using file = await open(numbered, 'wx', 0o600).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'EEXIST') throw error;
      return undefined;
    });
    if (!file) continue;
    await file.writeFile(script);
    await file.sync();
    await syncPath(dirname(numbered));
    return numbered;
  }
}
