import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';

import type { Log } from '#common/log';
import { homeDirectory } from '#common/user';

import type { Endpoint } from './connection-settings.js';

const FIELD = String.raw`((?:[^:\\]|\\.)*)`;
const LINE = new RegExp(`^${Array(5).fill(FIELD).join(':')}`);

/** The first matching password of ~/.pgpass, which libpq ignores when others can read it. */
export async function lookUpPassword(
  endpoint: Endpoint,
  file: string | undefined,
  log: Log,
): Promise<string | undefined> {
  const path = file || join(homeDirectory(), '.pgpass');
  const stats = await stat(path).catch(() => undefined);
  if (!stats) return undefined;
  if (!stats.isFile() || stats.mode & 0o077) {
    log('warning', `ignoring "${path}": it must be a plain file with mode 0600 or less`);
    return undefined;
  }

  const wanted = [endpoint.host, String(endpoint.port), endpoint.database, endpoint.user];
  for (const line of (await readFile(path, 'utf8')).split(/\r?\n/)) {
    const fields = line.startsWith('#') ? undefined : LINE.exec(line)?.slice(1);
    if (fields && wanted.every((value, i) => fields[i] === '*' || unescape(fields[i]!) === value)) {
      return unescape(fields[4]!);
    }
  }
  return undefined;
}

function unescape(field: string): string {
  return field.replace(/\\(.)/g, '$1');
}
