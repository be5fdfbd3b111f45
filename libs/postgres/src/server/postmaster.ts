import { open, readFile, readlink, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError, hasErrno } from '#common/errors';
import { ifExists } from '#common/files';
import { isProcessAlive, startTicksOf } from '#common/processes';

import { judgePresence, type Presence } from './presence.js';
import { gatherEvidence, kindOfProcess, type PidFile } from './server-evidence.js';

export interface Postmaster {
  /** In the server's own process namespace, which may not be ours. */
  readonly pid: number;
  readonly port: number | undefined;
  /** In seconds since 1970. */
  readonly startedAt: number;
  /** Its first socket directory and its first address, as far as it has them. */
  readonly hosts: readonly string[];
  /** "starting", "standby", "ready" or "stopping". */
  readonly status: string | undefined;
}

function pidFileOf(pgdata: string): string {
  return join(pgdata, 'postmaster.pid');
}

async function readPidFile(pgdata: string): Promise<PidFile | undefined> {
  const path = pidFileOf(pgdata);
  await using handle = await ifExists(open(path));
  if (!handle) return undefined;
  const lines = (await handle.readFile('utf8')).split('\n');

  // A single-user backend writes its id with a minus sign.
  const pid = /^-?\d{1,9}$/.test(lines[0]!) ? Math.abs(Number(lines[0])) : 0;
  if (pid === 0) {
    throw new PgmusterError('PID_FILE_INVALID', `"${path}" does not begin with a process id`, {
      facts: { path },
      hint: 'Make sure that no server runs on this directory, then remove the file.',
    });
  }
  const { uid, mtimeMs } = await handle.stat();
  return { pgdata, pid, lines, uid, mtimeMs };
}

/** A directory's postmaster.pid, if it has one, and what has become of the server that wrote it. */
export async function findServer(
  pgdata: string,
): Promise<(PidFile & { presence: Presence }) | undefined> {
  const file = await readPidFile(pgdata);
  if (!file) return undefined;
  // The usual case needs no further evidence.
  if ((await kindOfProcess(file)) === 'server') return { ...file, presence: 'here' };

  const presence = judgePresence(await gatherEvidence(file));
  // A server that started or stopped meanwhile has left evidence that does not fit the file.
  const isSame = (await readPidFile(pgdata))?.lines.join() === file.lines.join();
  return isSame ? { ...file, presence } : findServer(pgdata);
}

/**
 * The server that is seen to run on a data directory, in any process namespace. Before changing the
 * directory use `assertNoServer`, which also refuses one that only may be running.
 */
export async function runningPostmaster(pgdata: string): Promise<Postmaster | undefined> {
  const server = await findServer(pgdata);
  if (server?.presence !== 'here' && server?.presence !== 'elsewhere') return undefined;

  const { pid, lines } = server;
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

/** Throws unless it is certain that no server runs on the directory. */
export async function assertNoServer(pgdata: string): Promise<void> {
  const server = await findServer(pgdata).catch((error: unknown) => {
    if (!hasErrno(error, 'ENOTDIR')) throw error;
  });
  if (!server || server.presence === 'gone') return;

  const [message, hint] = {
    here: [
      `a server is running on "${pgdata}"`,
      'Stop the server first, or give --stop, which does that at the last moment. Or restore into another directory.',
    ],
    elsewhere: [
      `a server is running on "${pgdata}", and cannot be stopped from here`,
      'Stop it in the container where it runs. If its postmaster was killed, end the processes that it has left.',
    ],
    unknown: [
      `a server may be running on "${pgdata}", in another container or on another host`,
      `Stop it there. If it has crashed, and you are sure that nothing runs on this directory, remove "${pidFileOf(pgdata)}" and run this again.`,
    ],
  }[server.presence];
  throw new PgmusterError('SERVER_RUNNING', message!, {
    facts: { pgdata, pid: server.pid },
    hint: hint!,
  });
}

/**
 * Signals the directory's server and waits for its end. Returns false, and signals nothing, unless
 * the id in postmaster.pid is that server's in our own process namespace.
 */
export async function signalServer(
  pgdata: string,
  signal: NodeJS.Signals,
  abort?: AbortSignal,
): Promise<boolean> {
  const server = await findServer(pgdata);
  if (server?.presence !== 'here') return false;

  const startTicks = startTicksOf(server.pid);
  try {
    process.kill(server.pid, signal);
  } catch (error) {
    if (!hasErrno(error, 'ESRCH')) throw error;
  }
  while (isProcessAlive(server.pid, startTicks)) await sleep(10, undefined, { signal: abort });
  return true;
}

/**
 * Removes a postmaster.pid whose server is one of `stale`, if another process has its id. PostgreSQL
 * would take that process for a rival, and not start. It replaces any other stale file by itself.
 */
export async function clearStalePidFile(
  pgdata: string,
  stale: readonly Presence[] = ['gone'],
): Promise<void> {
  const server = await findServer(pgdata).catch(() => undefined);
  if (!server || !stale.includes(server.presence)) return;
  if ((await kindOfProcess(server)) !== 'none') await rm(pidFileOf(pgdata), { force: true });
}

/** The files that the server is logging to: the collector's, or else its standard error. */
export async function currentLogFiles(pgdata: string): Promise<string[]> {
  const listed = (await ifExists(readFile(join(pgdata, 'current_logfiles'), 'utf8'))) ?? '';
  const collected = [...listed.matchAll(/^\w+ (.+)$/gm)].map(([, path]) => resolve(pgdata, path!));

  const server = await findServer(pgdata);
  const pid = server?.presence === 'here' ? server.pid : undefined;
  const stderr =
    pid === undefined ? undefined : await readlink(`/proc/${pid}/fd/2`).catch(() => undefined);
  return stderr?.startsWith('/') ? [...collected, stderr] : collected;
}
