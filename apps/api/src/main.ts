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
import type { EmbeddedDatabase } from './database/embedded-database.js';
import { openServerDatabase } from './database/server-database.js';
import { readTlsPair } from './http/tls.js';
import { CopyStore } from './self-backup/copy-store.js';
import { recoverServer, rehearseRecovery } from './self-backup/recover-server.js';
import { Saver } from './self-backup/saver.js';
import { Succession } from './self-backup/succession.js';
import { loadSigningKey } from './server-key/signing-key.js';
import { checkSecretFiles, readServerSettings } from './settings.js';

/** Reads all of the server's backup, and prints what a recovery would bring back. */
export async function checkRecovery(env: NodeJS.ProcessEnv): Promise<void> {
  const { selfBackup } = readServerSettings(env);
  await rehearseRecovery(selfBackup && (await CopyStore.open(selfBackup)), console.log);
}

/** Runs the API, and its embedded database if it has no other, until `shutdown` aborts. */
export async function runServer(
  env: NodeJS.ProcessEnv,
  shutdown: AbortSignal,
  { recover = false }: { recover?: boolean } = {},
): Promise<void> {
  const settings = readServerSettings(env);
  const { home, host, port } = settings;
  const log = serviceLog('api');
  const tls = await readTlsPair(settings);
  await checkSecretFiles(settings);
  const copies = settings.selfBackup && (await CopyStore.open(settings.selfBackup));
  await makeDirectory(home, 0o711);
  if (recover) console.log(await recoverServer(settings, copies));

  await using running = new AsyncDisposableStack();
  const { database, embedded } = running.use(await openServerDatabase(settings));
  // Before the key: should another instance recover in between, this one is then stopped as replaced.
  const identity = await database.selectFrom('selfBackup').selectAll().executeTakeFirstOrThrow();
  const signingKey = await loadSigningKey(database, home);

  const queueUrl =
    settings.queueUrl ?? settings.databaseUrl ?? (await embeddedQueue(embedded!, home));
  if (isPostgresUrl(queueUrl)) await migrateQueue(queueUrl);
  const queue = await openQueueConnection(queueUrl);
  running.defer(() => closeInTime(queue[Symbol.asyncDispose]()));

  for (const risk of await queue.risks()) log('warning', risk);
  const succession = running.use(new Succession(queue, database, identity));
  await succession.start();

  const embeddedLogin = settings.queueUrl ? undefined : embedded?.queueLogin;
  const saver = running.use(new Saver(database, copies, log, embeddedLogin));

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
  saver.start();
  const forAgents =
    embedded && !settings.queueUrl ? `; its URL for agents is in ${join(home, 'queue-url')}` : '';
  if (token) console.log(`admin token (shown only this once): ${token}`);
  console.log(`queue: ${withoutSecrets(queueUrl)}${forAgents}`);
  console.log(`listening on ${await app.getUrl()}`);

  await whenAborted(AbortSignal.any([shutdown, succession.signal]));
  succession.signal.throwIfAborted();
}

async function embeddedQueue(embedded: EmbeddedDatabase, home: string): Promise<string> {
  const url = await embedded.openQueue();
  await replaceFile(join(home, 'queue-url'), `${url}\n`);
  return url;
}
