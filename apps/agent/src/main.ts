import 'reflect-metadata';

import { NestFactory } from '@nestjs/core';

import { serviceLog } from '#common/service-log';
import { closeInTime, whenAborted } from '#common/shutdown';
import { nestLogger } from '#workflows/nest-logger';
import { openQueueConnection } from '#workflows/queue-connection';

import { readAgentFile } from './agent-file.js';
import { AgentModule } from './agent.module.js';
import { LiveFile, clusterNames } from './live-file.js';

/** Runs an agent until `shutdown` aborts. The steps under way then go back into the queue. */
export async function runAgent(path: string, shutdown: AbortSignal): Promise<void> {
  const file = await readAgentFile(path);
  const log = serviceLog('agent').with({ agent: file.name });

  const live = new LiveFile(path, file, log);
  process.on('SIGHUP', () => void live.reread());

  await using queue = await openQueueConnection(file.queue);
  const app = await NestFactory.createApplicationContext(
    AgentModule.register(live, queue, log, shutdown),
    {
      logger: nestLogger(log),
      abortOnError: false,
    },
  );
  for (const { name, settings } of file.clusters.values()) {
    if (!settings.pgdata) {
      log('notice', `${name} has no pgdata here, so this agent only copies and drills it`);
    }
  }
  log('info', `serving ${clusterNames(file)}`);

  await whenAborted(shutdown);
  await closeInTime(app.close());
}
