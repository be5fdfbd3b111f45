import {
  createPostgresBackend,
  runMigrations,
  setDefaultBackendFactory,
  type QueueOptions,
} from 'bullmq';
import { Redis, type RedisOptions } from 'ioredis';
import pg from 'pg';

import { PgmusterError, messageOf } from '#common/errors';
import { SECOND } from '#common/units';

const QUEUE_SCHEMA = 'bullmq';

/** A connection that every queue, worker and flow producer of this process shares. */
export interface QueueConnection extends AsyncDisposable {
  readonly options: QueueOptions;
  ping(): Promise<unknown>;
  /** The ways in which the queue's server is set up to lose jobs. */
  risks(): Promise<string[]>;
}

/** The one place that knows which backend the queue has. A process can use only one. */
export async function openQueueConnection(url: string): Promise<QueueConnection> {
  const scheme = /^([a-z+]+):\/\//.exec(url)?.[1] ?? '';
  const open = /^postgres(ql)?$/.test(scheme)
    ? openPostgres
    : /^rediss?(\+sentinel)?$/.test(scheme)
      ? openRedis
      : undefined;
  if (!open) {
    throw new PgmusterError('INVALID_SETTINGS', 'the queue URL is not one of Redis or PostgreSQL', {
      hint: 'It begins with redis://, rediss://, redis+sentinel:// or postgres://.',
    });
  }

  try {
    return await open(url);
  } catch (cause) {
    throw new PgmusterError('QUEUE_UNAVAILABLE', `cannot reach the queue: ${messageOf(cause)}`, {
      facts: { queue: withoutSecrets(url) },
      hint: 'Check that it runs, and its address and password.',
    });
  }
}

export function isPostgresUrl(url: string): boolean {
  return /^postgres(ql)?:\/\//.test(url);
}

export function withoutSecrets(url: string): string {
  return url.replace(/\/\/.*@/s, '//').replace(/\?.*/s, '');
}

/** Creates or upgrades the queue's tables. The role must be allowed to. */
export async function migrateQueue(url: string): Promise<void> {
  const client = new pg.Client({ connectionString: url, connectionTimeoutMillis: 10 * SECOND });
  try {
    await client.connect();
    await runMigrations(client, QUEUE_SCHEMA);
  } catch (cause) {
    throw new PgmusterError('QUEUE_UNAVAILABLE', `cannot set the queue up: ${messageOf(cause)}`, {
      facts: { queue: withoutSecrets(url) },
      hint: `It needs PostgreSQL 13 or later, and a role that may create the schema "${QUEUE_SCHEMA}".`,
    });
  } finally {
    await client.end();
  }
}

async function openPostgres(url: string): Promise<QueueConnection> {
  const pool = new pg.Pool({
    connectionString: url,
    options: `-c search_path=${QUEUE_SCHEMA}`,
    max: 8,
    keepAlive: true,
    connectionTimeoutMillis: 10 * SECOND,
  });
  // The pool replaces a connection that breaks while idle.
  pool.on('error', () => {});
  await pool.query('SELECT 1');

  setDefaultBackendFactory(createPostgresBackend);
  return {
    // Nest's module is typed for Redis alone, and passes the value through.
    options: { connection: pool as unknown as QueueOptions['connection'] },
    ping: () => pool.query('SELECT 1'),
    risks: () => Promise.resolve([]),
    [Symbol.asyncDispose]: () => pool.end(),
  };
}

async function openRedis(url: string): Promise<QueueConnection> {
  const options: RedisOptions = { maxRetriesPerRequest: null };
  const redis = url.includes('+sentinel://')
    ? new Redis({ ...sentinelOptions(url), ...options })
    : new Redis(url, options);

  try {
    await new Promise((resolve, reject) => redis.once('ready', resolve).on('error', reject));
  } catch (error) {
    redis.disconnect();
    throw error;
  }

  // Each of an API's queues listens to the one client.
  redis.setMaxListeners(0);
  return {
    options: { connection: redis, prefix: 'pgmuster' },
    ping: () => redis.ping(),
    risks: async () => redisRisks(await redis.info()),
    [Symbol.asyncDispose]: () => Promise.resolve(redis.disconnect()),
  };
}

function redisRisks(info: string): string[] {
  const policy = /^maxmemory_policy:(\S+)/m.exec(info)?.[1] ?? 'noeviction';
  return [
    ...(policy === 'noeviction'
      ? []
      : [`Redis may evict jobs: set maxmemory-policy to noeviction, not ${policy}`]),
    ...(/^aof_enabled:0/m.test(info)
      ? ['Redis loses jobs when it restarts: set appendonly to yes']
      : []),
  ];
}

/** redis+sentinel://[user:password@]host:port[,host:port]/master */
function sentinelOptions(url: string): RedisOptions {
  const [, tls, username, password, hosts, name] =
    /^redis(s)?\+sentinel:\/\/(?:([^:@]*):(.*)@)?([^/@]+)\/([^/]+)$/.exec(url) ?? [];
  if (!hosts || !name) {
    throw new Error('a Sentinel URL is redis+sentinel://HOST:PORT,HOST:PORT/MASTER');
  }

  return {
    name,
    sentinels: hosts.split(',').map((address) => {
      const { hostname, port } = new URL(`redis://${address}`);
      return { host: hostname, port: Number(port || 26379) };
    }),
    username: username ? decodeURIComponent(username) : undefined,
    password: password ? decodeURIComponent(password) : undefined,
    ...(tls && { tls: {}, sentinelTLS: {}, enableTLSForSentinelMode: true }),
  };
}
