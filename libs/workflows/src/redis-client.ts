import { Redis, type RedisOptions } from 'ioredis';

import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';

import { parseRedisUrl } from './redis-url.js';

/** BullMQ's workers make their own clients with the same options. */
const PERSISTENCE: RedisOptions = {
  maxRetriesPerRequest: null,
  // A server that hangs keeps its connections open. A worker waits for a job for 10 seconds at most.
  socketTimeout: 15 * SECOND,
  connectTimeout: 5 * SECOND,
  disconnectTimeout: SECOND / 2,
  keepAlive: 10 * SECOND,
  // A master that has become a replica refuses writes. 2 sends the command again after reconnecting.
  reconnectOnError: ({ message }) => /\bREADONLY\b|^UNBLOCKED/.test(message) && 2,
  failoverDetector: true,
  sentinelCommandTimeout: 2 * SECOND,
  sentinelReconnectStrategy: () => 2 * SECOND,
};

/** A client that has reached its server once, and from then on reconnects for ever. */
export async function connectToRedis(url: string): Promise<Redis> {
  const { address, options } = parseRedisUrl(url);
  const all = { ...PERSISTENCE, ...options };
  const redis = address === undefined ? new Redis(all) : new Redis(address, all);

  try {
    await new Promise((resolve, reject) => redis.once('ready', resolve).on('error', reject));
    assertNoCluster(await redis.info());
  } catch (error) {
    redis.disconnect();
    throw error;
  }
  // Each of an API's queues listens to the one client.
  return redis.setMaxListeners(0);
}

function assertNoCluster(info: string): void {
  if (!/^cluster_enabled:1/m.test(info)) return;

  throw new PgmusterError(
    'INVALID_SETTINGS',
    "the queue is a Redis Cluster, which cannot hold it: a workflow's jobs change several queues in one step, and a cluster puts those on different nodes",
    { hint: 'Use one Redis or Valkey, with Sentinel for failover, or a PostgreSQL queue.' },
  );
}

/** The ways in which a server, by its INFO, is set up to lose jobs. */
export function redisRisks(info: string): string[] {
  const policy = /^maxmemory_policy:(\S+)/m.exec(info)?.[1] ?? 'noeviction';
  return [
    ...(policy === 'noeviction'
      ? []
      : [`Redis may evict jobs: set maxmemory-policy to noeviction, not ${policy}`]),
    ...(/^aof_enabled:0/m.test(info)
      ? ['Redis loses jobs when it restarts: set appendonly to yes']
      : []),
    ...(/^role:slave/m.test(info)
      ? ['Redis is a replica, so nothing runs until it is promoted: name its master, or Sentinel']
      : []),
  ];
}
