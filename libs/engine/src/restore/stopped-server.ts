/** The server that a restore or an undo has stopped, and its start if that does not go on. */
import { hash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError, messageOf } from '#common/errors';
import { ifExists, resolveLinks } from '#common/files';
import { isManagedByPatroni } from '#patroni/layout';
import { CONTROL_FILE } from '#postgres/cluster/control-file';
import { readConfiguration } from '#postgres/conf/configuration';
import { stopServer, type ServerLocation } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { Surroundings } from '../operation.js';
import { lockDirectory } from './observe/directory-lock.js';
import { KEPT_CONTROL_FILE } from './observe/identity.js';
import { startOldCluster } from './undo.js';

export interface StoppedServer {
  /** It may have had its port from a command line, and its clients expect it there. */
  readonly port?: number;
  /** Of its control file after the stop. No other cluster has the same, nor this one once it has run again. */
  readonly fingerprint?: string;
}

/** Of the cluster in a directory, or of the one that a restore keeps there. Unset if there is none. */
export async function fingerprintOf(
  pgdata: string,
  which: 'present' | 'kept' = 'present',
): Promise<string | undefined> {
  const file = join(pgdata, which === 'kept' ? KEPT_CONTROL_FILE : CONTROL_FILE);
  const content = await ifExists(readFile(file));
  return content && hash('sha256', content);
}

/** Patroni would take a stopped server for a failed one, and start it again or promote another. */
export async function assertNotUnderPatroni(
  pgdata: string,
  pgconfPath: string | undefined,
  hint = '"pgmuster fleet restore" takes a whole Patroni cluster back. For this member alone, stop Patroni here first.',
): Promise<void> {
  if (!(await runningPostmaster(pgdata))) return;
  const { mainFile } = await readConfiguration(pgdata, pgconfPath);
  if (!(await isManagedByPatroni(pgdata, mainFile))) return;
  throw new PgmusterError(
    'SERVER_RUNNING',
    `Patroni runs the server on "${pgdata}", so it is not stopped`,
    { facts: { pgdata }, hint: `Nothing was changed. ${hint}` },
  );
}

/** Starts a stopped server again, and says whether it has: it does not once its cluster is another. */
export async function startAgain(
  server: ServerLocation,
  { port, fingerprint }: StoppedServer,
  pgconfPath: string | undefined,
): Promise<boolean> {
  await using _lock = await lockDirectory(await resolveLinks(server.pgdata));
  const present = await fingerprintOf(server.pgdata);
  if (present === undefined || present !== fingerprint) return false;

  // The restore's own signal may be what has ended it.
  await startOldCluster(server, { pgconfPath, port, signal: new AbortController().signal });
  return true;
}

/** Runs `work`, which may call `stop`. If it then fails with the cluster as it was, the server is started again. */
export async function withServerStopped<T>(
  { log, signal }: Surroundings,
  locate: () => Promise<ServerLocation>,
  pgconfPath: string | undefined,
  work: (stop: () => Promise<void>) => Promise<T>,
): Promise<T> {
  let stopped: (StoppedServer & { server: ServerLocation }) | undefined;
  const stop = async (): Promise<void> => {
    const server = await locate();
    await assertNotUnderPatroni(server.pgdata, pgconfPath);
    const port = (await runningPostmaster(server.pgdata))?.port;
    log('info', 'stopping the server');
    await stopServer(server, 'fast', signal);
    stopped = { server, port, fingerprint: await fingerprintOf(server.pgdata) };
  };

  try {
    return await work(stop);
  } catch (error) {
    try {
      if (stopped && (await startAgain(stopped.server, stopped, pgconfPath))) {
        log('notice', 'the cluster is as it was, and its server has been started again');
      }
    } catch (failure) {
      log(
        'warning',
        `the cluster is as it was; START ITS SERVER, which has failed here: ${messageOf(failure)}`,
      );
    }
    throw error;
  }
}
