import { Redis, type RedisOptions } from 'ioredis';

import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';

import type { QueueLog } from './queue-log.js';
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

/** Keeps the commands that wait when a login is refused, as it does when the server is away. */
class PatientRedis extends Redis {
  override recoverFromFatalError(commandError: Error, error: Error): void {
    super.recoverFromFatalError(commandError, error, { offlineQueue: false });
  }
}

function redisClient(url: string): Redis {
  const { address, options } = parseRedisUrl(url);
  const all = { ...PERSISTENCE, ...options, replyMapping: 'legacy' as const };
  const redis = address === undefined ? new PatientRedis(all) : new PatientRedis(address, all);
  // Each of an API's queues listens to the one client.
  return redis.setMaxListeners(0);
}

/** A client that tries its server for ever, from the start. Its commands wait meanwhile. */
export function followRedis(url: string, log: QueueLog): Redis {
  const redis = redisClient(url);
  const greet = (info: string): void => {
    try {
      assertNoCluster(info);
      log.joined();
    } catch (error) {
      log.unfit(error);
      redis.disconnect();
    }
  };
  return redis
    .on('error', (error) => log.lost(error))
    .on('ready', () => void redis.info('cluster').then(greet, () => log.joined()));
}

/** A client that has reached its server once, and from then on reconnects for ever. */
export async function connectToRedis(url: string): Promise<Redis> {
  const redis = redisClient(url);
  try {
    await new Promise((resolve, reject) => redis.once('ready', resolve).on('error', reject));
    assertNoCluster(await redis.info());
  } catch (error) {
    redis.disconnect();
    throw error;
  }
  return redis;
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
