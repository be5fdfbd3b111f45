import { readFile, readlink } from 'node:fs/promises';
import { join, resolve } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';
import { isProcessAlive } from '#common/processes';

export interface Postmaster {
  readonly pid: number;
  readonly port: number | undefined;
  /** In seconds since 1970. */
  readonly startedAt: number;
  /** Its first socket directory and its first address, as far as it has them. */
  readonly hosts: readonly string[];
  /** "starting", "standby", "ready" or "stopping". */
  readonly status: string | undefined;
}

/** The server that runs on a data directory, if the process in postmaster.pid is alive. */
export async function runningPostmaster(pgdata: string): Promise<Postmaster | undefined> {
  const path = join(pgdata, 'postmaster.pid');
  const lines = (await ifExists(readFile(path, 'utf8')))?.split('\n');
  if (!lines) return undefined;

  // A single-user backend writes its id with a minus sign.
  const pid = /^-?\d{1,9}$/.test(lines[0]!) ? Math.abs(Number(lines[0])) : 0;
  if (pid === 0) {
    throw new PgmusterError('PID_FILE_INVALID', `"${path}" does not begin with a process id`, {
      facts: { path },
      hint: 'Make sure that no server runs on this directory, then remove the file.',
    });
  }

  if (!isProcessAlive(pid)) return undefined;
  const socket = lines[4]?.trim();
  const address = lines[5]?.trim();
  const hosts = [
    socket && resolve(pgdata, socket),
    address?.replace(/^(\*|0\.0\.0\.0|::)$/, 'localhost'),
  ];
  return {
    pid,
    port: Number(lines[3]) || undefined,
    startedAt: Number(lines[2]),
    hosts: hosts.filter((host): host is string => Boolean(host)),
    status: lines[7]?.trim(),
  };
}

/** The files that the server is logging to: the collector's, or else its standard error. */
export async function currentLogFiles(pgdata: string): Promise<string[]> {
  const listed = (await ifExists(readFile(join(pgdata, 'current_logfiles'), 'utf8'))) ?? '';
  const collected = [...listed.matchAll(/^\w+ (.+)$/gm)].map(([, path]) => resolve(pgdata, path!));

  const pid = (await runningPostmaster(pgdata))?.pid;
  const stderr =
    pid === undefined ? undefined : await readlink(`/proc/${pid}/fd/2`).catch(() => undefined);
  return stderr?.startsWith('/') ? [...collected, stderr] : collected;
}
