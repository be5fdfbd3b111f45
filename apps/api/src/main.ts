import 'reflect-metadata';

import { join } from 'node:path';

import { PgmusterError, messageOf } from '#common/errors';
import { makeDirectory, replaceFile } from '#common/files';
import { serviceLog } from '#common/service-log';
import { closeInTime, whenAborted } from '#common/shutdown';
import {
  isPostgresUrl,
  migrateQueue,
  openQueueConnection,
  withoutSecrets,
} from '#workflows/queue-connection';

import { createApp } from './app.js';
import { TokensService } from './auth/tokens.service.js';
import { Database } from './database/database.js';
import { startEmbeddedDatabase, type EmbeddedDatabase } from './database/embedded-database.js';
import { readTlsPair } from './http/tls.js';
import { loadSigningKey } from './server-key/signing-key.js';
import { readServerSettings } from './settings.js';

/** Runs the API, and its embedded database if it has no other, until `shutdown` aborts. */
export async function runServer(env: NodeJS.ProcessEnv, shutdown: AbortSignal): Promise<void> {
  const settings = readServerSettings(env);
  const { home, host, port } = settings;
  const log = serviceLog('api');
  const tls = await readTlsPair(settings);
  await makeDirectory(home, 0o711);

  await using running = new AsyncDisposableStack();
  const embedded =
    settings.databaseUrl === undefined ? running.use(await startEmbeddedDatabase(home)) : undefined;
  const database = running.adopt(
    await Database.open(settings.databaseUrl ?? embedded!.url),
    (open) => open.destroy(),
  );
  const signingKey = await loadSigningKey(database, home);

  const queueUrl =
    settings.queueUrl ?? settings.databaseUrl ?? (await embeddedQueue(embedded!, home));
  if (isPostgresUrl(queueUrl)) await migrateQueue(queueUrl);
  const queue = await openQueueConnection(queueUrl);
  running.defer(() => closeInTime(queue[Symbol.asyncDispose]()));

  for (const risk of await queue.risks()) log('warning', risk);

  const agentQueueUrl =
    settings.agentQueueUrl ?? (queueUrl === settings.databaseUrl ? undefined : queueUrl);
  const app = await createApp({ settings, database, queue, agentQueueUrl, signingKey, log }, tls);
  running.defer(() => closeInTime(app.close()));
  await app.listen(port, host).catch((error: unknown) => {
    throw new PgmusterError('INVALID_SETTINGS', `cannot listen: ${messageOf(error)}`, {
      facts: { host, port },
      hint: 'Set PGMUSTER_HOST and PGMUSTER_PORT to an address of this machine that is free.',
    });
  });

  const token = await app.get(TokensService).createFirstToken();
  const forAgents =
    embedded && !settings.queueUrl ? `; its URL for agents is in ${join(home, 'queue-url')}` : '';
  if (token) console.log(`admin token (shown only this once): ${token}`);
  console.log(`queue: ${withoutSecrets(queueUrl)}${forAgents}`);
  console.log(`listening on ${await app.getUrl()}`);

  await whenAborted(shutdown);
}

async function embeddedQueue(embedded: EmbeddedDatabase, home: string): Promise<string> {
  const url = await embedded.openQueue();
  await replaceFile(join(home, 'queue-url'), `${url}\n`);
  return url;
}
