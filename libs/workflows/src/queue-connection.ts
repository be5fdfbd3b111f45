import {
  assertSchemaCompatibility,
  createPostgresBackend,
  runMigrations,
  setDefaultBackendFactory,
  type QueueOptions,
} from 'bullmq';
import type { Redis } from 'ioredis';
import pg from 'pg';

import { PgmusterError, hasCode, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';

import { PatientPool } from './patient-pool.js';
import { QueueLog } from './queue-log.js';
import { connectToRedis, followRedis, redisRisks } from './redis-client.js';

const QUEUE_SCHEMA = 'bullmq';

/** Of every key in Redis. */
export const KEY_PREFIX = 'pgmuster';

/** A connection that every queue, worker and flow producer of this process shares. */
export interface QueueConnection extends AsyncDisposable {
  readonly options: QueueOptions;
  /** Unset for a queue in PostgreSQL. */
  readonly redis?: Redis;
  ping(): Promise<unknown>;
  /** The ways in which the queue's server is set up to lose jobs. */
  risks(): Promise<string[]>;
}

/** An agent's connection. Its commands wait while the queue is away or refuses the login. */
export interface FollowedQueue extends QueueConnection {
  readonly log: QueueLog;
  /** Aborting it fails the commands that wait, and all later ones. */
  readonly abandoned: AbortController;
}

/** The one place that knows which backend the queue has. A process can use only one. */
function backendOf(url: string): 'postgres' | 'redis' {
  if (isPostgresUrl(url)) return 'postgres';
  if (/^rediss?(\+sentinel)?:\/\//.test(url)) return 'redis';
  throw new PgmusterError('INVALID_SETTINGS', 'the queue URL is not one of Redis or PostgreSQL', {
    hint: 'It begins with redis://, rediss://, redis+sentinel:// or postgres://.',
  });
}

/** Returns at once, whether the queue answers or not. It throws only for a URL that is none. */
export function followQueue(url: string, serviceLog: Log): FollowedQueue {
  const log = new QueueLog(serviceLog, withoutSecrets(url));
  const abandoned = new AbortController();
  if (backendOf(url) === 'redis') {
    const redis = followRedis(url, log);
    abandoned.signal.addEventListener('abort', () => redis.disconnect());
    return { ...redisQueue(redis), log, abandoned };
  }

  const pool = new PatientPool(
    poolConfig(url),
    (client) => assertSchemaCompatibility(client, QUEUE_SCHEMA),
    log,
    abandoned.signal,
  );
  return { ...postgresQueue(pool), log, abandoned };
}

/** Fails unless the queue answers now. */
export async function openQueueConnection(url: string): Promise<QueueConnection> {
  try {
    if (backendOf(url) === 'redis') return redisQueue(await connectToRedis(url));
    const queue = postgresQueue(new pg.Pool(poolConfig(url)));
    await queue.ping();
    return queue;
  } catch (cause) {
    if (hasCode(cause, 'INVALID_SETTINGS')) throw cause;
    throw new PgmusterError('QUEUE_UNAVAILABLE', `cannot reach the queue: ${messageOf(cause)}`, {
      facts: { queue: withoutSecrets(url) },
      hint: /certificate/.test(messageOf(cause))
        ? 'Name its certificate authority in the URL, as ?ca=/path/to/ca.pem.'
        : 'Check that it runs, and its address and password.',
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

function poolConfig(url: string): pg.PoolConfig {
  return {
    connectionString: url,
    options: `-c search_path=${QUEUE_SCHEMA}`,
    max: 8,
    keepAlive: true,
    connectionTimeoutMillis: 10 * SECOND,
  };
}

function postgresQueue(pool: pg.Pool): QueueConnection {
  // The pool replaces a connection that breaks while idle.
  pool.on('error', () => {});
  setDefaultBackendFactory(createPostgresBackend);
  return {
    // Nest's module is typed for Redis alone, and passes the value through.
    options: { connection: pool as unknown as QueueOptions['connection'] },
    ping: () => pool.query('SELECT 1'),
    risks: () => Promise.resolve([]),
    [Symbol.asyncDispose]: () => pool.end(),
  };
}

function redisQueue(redis: Redis): QueueConnection {
  return {
    options: { connection: redis, prefix: KEY_PREFIX },
    redis,
    ping: () => redis.ping(),
    risks: async () => redisRisks(await redis.info()),
    [Symbol.asyncDispose]: () => Promise.resolve(redis.disconnect()),
  };
}
