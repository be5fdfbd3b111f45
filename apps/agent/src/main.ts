import 'reflect-metadata';

import type { INestApplicationContext } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';

import { succeedsWithin } from '#common/concurrency';
import { serviceLog } from '#common/service-log';
import { closeInTime, whenAborted } from '#common/shutdown';
import { SECOND } from '#common/units';
import { nestLogger } from '#workflows/nest-logger';
import { followQueue, type FollowedQueue } from '#workflows/queue-connection';

import { readAgentFile } from './agent-file.js';
import { AgentModule } from './agent.module.js';
import { LiveFile, clusterNames } from './live-file.js';

/**
 * Runs an agent until `shutdown` aborts. The steps under way then go back into the queue.
 * Nothing here waits for the queue, since commits may be waiting for the agent's stream.
 */
export async function runAgent(path: string, shutdown: AbortSignal): Promise<void> {
  const file = await readAgentFile(path);
  const log = serviceLog('agent').with({ agent: file.name });

  const live = new LiveFile(path, file, log);
  process.on('SIGHUP', () => void live.reread());

  const queue = followQueue(file.queue, log);
  const app = await NestFactory.createApplicationContext(
    AgentModule.register(live, queue, log, shutdown),
    {
      logger: nestLogger(log),
      abortOnError: false,
    },
  );
  for (const { name, settings, remote } of file.clusters.values()) {
    if (!settings.pgdata && !remote) {
      log('notice', `${name} has no pgdata here, so this agent only copies and drills it`);
    }
  }
  log('info', `serving ${clusterNames(file)}`);

  await whenAborted(shutdown);
  await closeInTime(close(app, queue));
}

async function close(app: INestApplicationContext, queue: FollowedQueue): Promise<void> {
  if (queue.log.isAway || !(await succeedsWithin(3 * SECOND, queue.ping()))) {
    queue.abandoned.abort();
  }
  await app.close();
  queue.abandoned.abort();
  await succeedsWithin(SECOND, Promise.resolve(queue[Symbol.asyncDispose]()));
  // A connection that is still being tried must not keep the process alive.
  setTimeout(() => process.exit(), SECOND).unref();
}
