import { existsSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';

import pg from 'pg';

import { PgmusterError, hasCode, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';
import { userName } from '#common/user';

import type { ConnectionSettings, Endpoint } from './connection-settings.js';
import { expandSettings } from './conninfo.js';
import { lookUpPassword } from './password-file.js';
import { refusedAtStartUp } from './pooler.js';
import { tlsAttempts } from './sslmode.js';

/** Debian and Red Hat build PostgreSQL with the first, everyone else with the second. */
const SOCKET_DIRECTORIES = ['/var/run/postgresql', '/tmp'];

function resolveEndpoint(settings: ConnectionSettings, env: NodeJS.ProcessEnv): Endpoint {
  const named = settings.host || env.PGHOST || env.PGHOSTADDR;
  const port = settings.port ?? Number(env.PGPORT || (!named && settings.localPort) || 5432);
  if (!Number.isInteger(port) || port < 1 || port > 65535) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${settings.port ?? env.PGPORT}" is no port`, {
      facts: { PGPORT: env.PGPORT },
      hint: 'A port is a number from 1 to 65535.',
    });
  }

  const socket = SOCKET_DIRECTORIES.find((folder) => existsSync(`${folder}/.s.PGSQL.${port}`));
  const host = named || socket || 'localhost';
  const user = settings.username || env.PGUSER || userName() || 'postgres';
  return { host, port, user, database: settings.dbname || env.PGDATABASE || user };
}

export async function connect(
  given: ConnectionSettings,
  log: Log,
  protocol: 'sql' | 'replication' = 'sql',
): Promise<pg.Client> {
  const settings = await expandSettings(given);
  const env = { ...process.env, ...settings.variables };
  assertSupported(env);
  // In pg_hba.conf and the password file, a replication connection is to a database of that name.
  const endpoint = {
    ...resolveEndpoint(settings, env),
    ...(protocol === 'replication' && { database: 'replication' }),
  };
  let known: Promise<string> | undefined;
  const password = (): Promise<string> => (known ??= findPassword(settings, endpoint, env, log));

  const failures: unknown[] = [];
  for (const ssl of await tlsAttempts(settings.sslmode, endpoint.host, env)) {
    try {
      return await attempt(endpoint, env, ssl, password, protocol);
    } catch (error) {
      if (hasCode(error, 'CONNECTION_FAILED', 'INTERRUPTED')) throw error;
      failures.push(error);
    }
  }

  // Of "no SSL here" and the server's own refusal, the second says more.
  const cause = failures.find((error) => error instanceof pg.DatabaseError) ?? failures.at(-1);
  const refusal = cause instanceof pg.DatabaseError && refusedAtStartUp(cause);
  if (refusal) throw refusal;
  throw new PgmusterError('CONNECTION_FAILED', `could not connect: ${messageOf(cause)}`, {
    facts: { ...endpoint },
    hint:
      endpoint.user === 'root' && cause instanceof pg.DatabaseError
        ? 'Few servers know a role "root". Run pgmuster as the cluster\'s owner, as with "sudo -u postgres", or name a role with -U.'
        : 'Check that the server runs, and that host, port, user and pg_hba.conf let this user in.',
    cause,
  });
}

/** Connecting anyway would drop a protection that was asked for. */
function assertSupported(env: NodeJS.ProcessEnv): void {
  const demanded =
    ['PGCHANNELBINDING', 'PGGSSENCMODE', 'PGSSLCERTMODE'].find((name) => env[name] === 'require') ??
    ['PGREQUIREAUTH', 'PGREQUIREPEER'].find((name) => env[name]);
  if (demanded === undefined) return;

  throw new PgmusterError('CONNECTION_FAILED', `pgmuster cannot do what ${demanded} demands`, {
    facts: { [demanded]: env[demanded] },
    hint: 'Unset it for pgmuster, and use a Unix socket or sslmode verify-full.',
  });
}

async function attempt(
  endpoint: Endpoint,
  env: NodeJS.ProcessEnv,
  ssl: ConnectionOptions | false,
  password: () => Promise<string>,
  protocol: 'sql' | 'replication',
): Promise<pg.Client> {
  const client = new pg.Client({
    ...endpoint,
    // The name is still the one that the certificate and the password file must have.
    host: env.PGHOSTADDR || endpoint.host,
    application_name: env.PGAPPNAME,
    options: env.PGOPTIONS,
    ssl,
    password,
    ...(protocol === 'replication' && { replication: 'true' }),
    keepAlive: true,
    fallback_application_name: 'pgmuster',
    connectionTimeoutMillis: Number(env.PGCONNECT_TIMEOUT || 60) * SECOND,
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
  env: NodeJS.ProcessEnv,
  log: Log,
): Promise<string> {
  const local = SOCKET_DIRECTORIES.includes(endpoint.host);
  const password =
    settings.password ||
    env.PGPASSWORD ||
    (await lookUpPassword(
      { ...endpoint, host: local ? 'localhost' : endpoint.host },
      env.PGPASSFILE,
      log,
    )) ||
    (await settings.askPassword?.());
  if (password) return password;

  throw new PgmusterError('CONNECTION_FAILED', 'the server wants a password and none was given', {
    facts: { ...endpoint },
    hint: 'Put it in ~/.pgpass with mode 0600, or set PGPASSWORD.',
  });
}
