import { randomBytes } from 'node:crypto';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';

import { privateCertificates, type Certificates } from './certificates.js';
import { Child, cleanEnvironment } from './child.js';
import type { Sandbox } from './sandbox.js';

/** Microsoft's emulator of the blob service, on loopback and in memory, with one account. */
export interface Azurite {
  readonly port: number;
  readonly account: string;
  readonly key: string;
  readonly certificates: Certificates;
}

/** It speaks TLS, without which it takes no token. */
export async function startAzurite(sandbox: Sandbox): Promise<Azurite> {
  const [account, key] = ['operator', randomBytes(64).toString('base64')];
  const certificates = privateCertificates(sandbox);
  const args = [
    join(PACKAGE_ROOT, 'node_modules/azurite/dist/src/blob/main.js'),
    '--disableTelemetry',
    '--silent',
    '--inMemoryPersistence',
    '--blobHost=127.0.0.1',
    '--blobPort=0',
    '--oauth=basic',
    `--cert=${certificates.cert}`,
    `--key=${certificates.key}`,
  ];
  const server = new Child(process.execPath, args, {
    cwd: await sandbox.directory('azurite'),
    env: { ...cleanEnvironment(), AZURITE_ACCOUNTS: `${account}:${key}` },
  });
  // Asked politely, it waits for its clients to hang up.
  sandbox.use({ [Symbol.asyncDispose]: () => server.kill().then(() => {}) });

  const [, port] = await server.printed(/listens on https:\/\/127\.0\.0\.1:(\d+)\n/);
  return { port: Number(port), account, key, certificates };
}
