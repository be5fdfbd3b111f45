import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import type { LandingSummary } from '#catalog/restore-summary';
import { inDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';
import { startServer, stopServer, type ServerLocation } from '#postgres/server/pg-ctl';

import { DRILL_PORT, isolatingSettings, privateSocket } from '../drill/isolation.js';
import type { Operation } from '../operation.js';
import { RESTORE_LOG } from '../own-files.js';
import { startAndRecover } from '../restore/recover/await-recovery.js';
import type { RestoredPart } from './restore-part.js';

/** A page that cannot be trusted must stop the server, whatever the original was told. */
function strictSettings(majorVersion: number): Record<string, string> {
  return {
    zero_damaged_pages: 'off',
    ignore_checksum_failure: 'off',
    ...(majorVersion >= 13 && { ignore_invalid_pages: 'off' }),
    ...(majorVersion >= 17 && { event_triggers: 'off', summarize_wal: 'off' }),
  };
}

/** Roles and databases have settings of their own, and only a session's go before those. */
const SESSION_OPTIONS =
  '-c zero_damaged_pages=off -c ignore_checksum_failure=off -c default_transaction_read_only=off -c session_replication_role=replica -c role=none';

export interface PrivateServer extends AsyncDisposable {
  readonly landing: LandingSummary | undefined;
  /** As a superuser, for a program such as pg_dump. */
  readonly login: ConnectionSettings;
  /** As a superuser. */
  enter(database: string): Promise<Session>;
  /** Shuts it down cleanly, does `work`, and starts it again as privately. */
  whileStopped(work: () => Promise<void>): Promise<void>;
}

/** Nothing of a scratch server needs to last. */
export const SCRATCH_SETTINGS = {
  fsync: 'off',
  shared_buffers: '64MB',
  max_wal_size: '2GB',
  jit: 'off',
};

export interface PrivateWay extends AsyncDisposable {
  readonly server: ServerLocation;
  /** As a superuser. */
  readonly login: ConnectionSettings;
}

/**
 * How to start a restored part under settings that only its command line has, and how to enter it.
 * A setting that `more` leaves undefined is taken from the server's files.
 */
export async function privateWay(
  op: Operation,
  { plan, superuser }: RestoredPart<unknown>,
  more: Readonly<Record<string, string | undefined>>,
): Promise<PrivateWay> {
  const { pgdata } = plan.destination;
  const { recovery_end_command: _, hba_file: hba, ...isolation } = await isolatingSettings(pgdata);
  const wanted: typeof more = {
    ...isolation,
    ...strictSettings(op.repository.cluster.majorVersion),
    ...more,
    hba_file: hba,
    port: String(DRILL_PORT),
  };
  const settings = Object.fromEntries(
    Object.entries(wanted).filter((entry): entry is [string, string] => entry[1] !== undefined),
  );

  await using held = new AsyncDisposableStack();
  held.defer(() => rm(hba!, { force: true }));
  const { address } = held.use(await privateSocket(pgdata));
  const variables = { ...address.variables, PGOPTIONS: SESSION_OPTIONS };
  const kept = held.move();
  return {
    server: { pgdata, pgBin: plan.request.pgBin, settings },
    login: { ...address, variables, username: superuser ?? 'postgres' },
    [Symbol.asyncDispose]: () => kept.disposeAsync(),
  };
}

/** Recovers a restored part in that way, and promotes it. The caller stops it. */
export async function recoverPrivately(
  op: Operation,
  part: RestoredPart<unknown>,
  database: string,
  more: Readonly<Record<string, string>>,
): Promise<PrivateServer> {
  await using held = new AsyncDisposableStack();
  const { server, login } = held.use(await privateWay(op, part, more));
  const { pgdata } = server;
  const { landing } = await startAndRecover(op, {
    server,
    connection: inDatabase(login, database),
    action: 'promote',
  });
  // "pg_ctl restart" would take these settings from there.
  const forgetSettings = (): Promise<void> => rm(join(pgdata, 'postmaster.opts'), { force: true });
  await forgetSettings();

  const kept = held.move();
  return {
    landing,
    login,
    enter: (name) => Session.open(inDatabase(login, name), op),
    whileStopped: async (work) => {
      await stopServer(server);
      await work();
      await startServer(server, { logFile: join(pgdata, RESTORE_LOG), signal: op.signal });
      await forgetSettings();
    },
    [Symbol.asyncDispose]: () => kept.disposeAsync(),
  };
}
