import { existsSync } from 'node:fs';
import { userInfo } from 'node:os';
import type { ConnectionOptions } from 'node:tls';

import pg from 'pg';

import { PgmusterError, hasCode, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';

import { expandSettings } from './conninfo.js';
import { lookUpPassword } from './password-file.js';
import { tlsAttempts } from './sslmode.js';

/** What is unset comes from libpq's variables and defaults, which node-postgres's are not. */
export interface ConnectionSettings {
  readonly host?: string;
  readonly port?: number;
  readonly username?: string;
  readonly dbname?: string;
  readonly sslmode?: string;
  readonly password?: string;
  /** Called when the server wants a password and no other source has one. */
  readonly askPassword?: () => Promise<string>;
}

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly database: string;
}

/** Debian and Red Hat build PostgreSQL with the first, everyone else with the second. */
export const SOCKET_DIRECTORIES = ['/var/run/postgresql', '/tmp'];

export function resolveEndpoint(settings: ConnectionSettings, env = process.env): Endpoint {
  const port = settings.port ?? Number(env.PGPORT || 5432);
  if (!Number.isInteger(port) || port < 1 || port > 65535) {
    throw new PgmusterError('INVALID_ARGUMENT', `PGPORT is "${env.PGPORT}", which is no port`, {
      facts: { PGPORT: env.PGPORT },
      hint: 'A port is a number from 1 to 65535.',
    });
  }

  const socket = SOCKET_DIRECTORIES.find((folder) => existsSync(`${folder}/.s.PGSQL.${port}`));
  const host = settings.host || env.PGHOSTADDR || env.PGHOST || socket || 'localhost';
  const user = settings.username || env.PGUSER || userInfo().username;
  return { host, port, user, database: settings.dbname || env.PGDATABASE || user };
}

export async function connect(given: ConnectionSettings, log: Log): Promise<pg.Client> {
  const settings = await expandSettings(given);
  const endpoint = resolveEndpoint(settings);
  let known: Promise<string> | undefined;
  const password = (): Promise<string> => (known ??= findPassword(settings, endpoint, log));

  const failures: unknown[] = [];
  for (const ssl of await tlsAttempts(settings.sslmode, endpoint.host)) {
    try {
      return await attempt(endpoint, ssl, password);
    } catch (error) {
      if (hasCode(error, 'CONNECTION_FAILED', 'INTERRUPTED')) throw error;
      failures.push(error);
    }
  }

  // Of "no SSL here" and the server's own refusal, the second says more.
  const cause = failures.find((error) => error instanceof pg.DatabaseError) ?? failures.at(-1);
  throw new PgmusterError('CONNECTION_FAILED', `could not connect: ${messageOf(cause)}`, {
    facts: { ...endpoint },
    hint: 'Check that the server runs, and that host, port, user and pg_hba.conf let this user in.',
    cause,
  });
}

async function attempt(
  endpoint: Endpoint,
  ssl: ConnectionOptions | false,
  password: () => Promise<string>,
): Promise<pg.Client> {
  const client = new pg.Client({
    ...endpoint,
    ssl,
    password,
    keepAlive: true,
    fallback_application_name: 'pgmuster',
    connectionTimeoutMillis: Number(process.env.PGCONNECT_TIMEOUT || 60) * SECOND,
  });
  // A lost connection fails the next query; without a listener it would end the process.
  client.on('error', () => {});

  try {
    await client.connect();
    return client;
  } catch (error) {
    client.connection.stream.destroy();
    throw error;
  }
}

async function findPassword(
  settings: ConnectionSettings,
  endpoint: Endpoint,
  log: Log,
): Promise<string> {
  const local = SOCKET_DIRECTORIES.includes(endpoint.host);
  const password =
    settings.password ||
    process.env.PGPASSWORD ||
    (await lookUpPassword({ ...endpoint, host: local ? 'localhost' : endpoint.host }, log)) ||
    (await settings.askPassword?.());
  if (password) return password;

  throw new PgmusterError('CONNECTION_FAILED', 'the server wants a password and none was given', {
    facts: { ...endpoint },
    hint: 'Put it in ~/.pgpass with mode 0600, or set PGPASSWORD.',
  });
}
