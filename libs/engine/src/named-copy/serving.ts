import { join } from 'node:path';

import { hasCode } from '#common/errors';
import type { Log } from '#common/log';
import { freePort } from '#common/ports';
import { startServer, type ServerLocation } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import { clearDrill } from '../drill/scratch.js';
import { RESTORE_LOG } from '../own-files.js';
import { allowTablespaces } from '../restore/build/tablespace-guard.js';
import { refuseDestination } from '../restore/observe/destination-guards.js';
import { lockDirectory } from '../restore/observe/directory-lock.js';
import { currentGeneration, otherGenerations, type CopyHome } from './generations.js';

const HARMLESS_VARIABLE = /^(PATH|LD_LIBRARY_PATH|TZ|LANG|LANGUAGE|LC_[A-Z]+)$/;

/**
 * The environment of a copy's server and of its script. The agent's own has the way to production
 * and the repository's secrets, and any superuser of the copy can read its server's.
 */
export function bareEnvironment(own: NodeJS.ProcessEnv = process.env): NodeJS.ProcessEnv {
  return {
    ...Object.fromEntries(Object.entries(own).filter(([name]) => HARMLESS_VARIABLE.test(name))),
    // libpq finds the user's ~/.pgpass and ~/.pg_service.conf without HOME too.
    PGPASSFILE: '/nonexistent',
    PGSERVICEFILE: '/dev/null',
    PGSYSCONFDIR: '/nonexistent',
  };
}

export function serverIn({ pgBin }: CopyHome, pgdata: string): ServerLocation {
  return { pgBin, pgdata, environment: bareEnvironment() };
}

/** PostgreSQL would start if it got any one of its addresses, and clients would reach the other program. */
export async function assertPortIsFree(port: number): Promise<void> {
  if ((await freePort(port)) === port) return;
  throw refuseDestination(
    `the copy cannot listen on port ${port}`,
    { port },
    "Stop what listens there, or give the copy another port in the agent's file.",
  );
}

/** Starts a complete generation on the port that its settings have. */
export async function serve(
  home: CopyHome,
  pgdata: string,
  port: number | undefined,
  signal?: AbortSignal,
): Promise<void> {
  if (port !== undefined) await assertPortIsFree(port);
  await startServer(serverIn(home, pgdata), { logFile: join(pgdata, RESTORE_LOG), signal });
}

/** Leaves only the current generation, and that running. The caller has the directory's lock. */
export async function settle(home: CopyHome, log: Log, signal?: AbortSignal): Promise<void> {
  for (const pgdata of await otherGenerations(home)) {
    await allowTablespaces(pgdata);
    await clearDrill(pgdata);
  }
  const current = await currentGeneration(home);
  if (!current || (await runningPostmaster(current.pgdata))) return;

  await serve(home, current.pgdata, current.refresh?.port, signal);
  log('notice', `started the copy in "${home.directory}" again`);
}

/** Settles the directory if it needs that, as after a host's restart, unless a refresh is at work there. */
export async function keepServing(home: CopyHome, log: Log, signal: AbortSignal): Promise<void> {
  const current = await currentGeneration(home);
  const isServed = !current || (await runningPostmaster(current.pgdata)) !== undefined;
  if (isServed && (await otherGenerations(home)).length === 0) return;

  try {
    await using _lock = await lockDirectory(home.directory);
    await settle(home, log, signal);
  } catch (error) {
    if (!hasCode(error, 'LOCKED')) throw error;
  }
}
