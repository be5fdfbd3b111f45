import {
  createPostgresBackend,
  runMigrations,
  setDefaultBackendFactory,
  type QueueOptions,
} from 'bullmq';
import type { Redis } from 'ioredis';
import pg from 'pg';

import { PgmusterError, hasCode, messageOf } from '#common/errors';
import { SECOND } from '#common/units';

import { connectToRedis, redisRisks } from './redis-client.js';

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
  const redis = await connectToRedis(url);
  return {
    options: { connection: redis, prefix: KEY_PREFIX },
    redis,
    ping: () => redis.ping(),
    risks: async () => redisRisks(await redis.info()),
    [Symbol.asyncDispose]: () => Promise.resolve(redis.disconnect()),
  };
}
