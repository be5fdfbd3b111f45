import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';

import { onTestFinished } from 'vitest';

import { Child } from '../../sandbox/child.js';
import type { Site } from './site.js';

/**
 * Starts a remote backup through a proxy, which holds up the first BASE_BACKUP until `release` is
 * called: before the command reaches the server, or after the first megabyte of its answer.
 */
export async function backUpThroughGate(site: Site, mode: string, at: 'command' | 'data' = 'data') {
  const reached = Promise.withResolvers<() => void>();
  let isFirst = true;
  const server = createServer((client) => {
    const upstream = connect(site.cluster.port, '127.0.0.1');
    let allowed = Infinity;
    client.on('data', (bytes) => {
      if (isFirst && bytes.includes('BASE_BACKUP')) {
        isFirst = false;
        if (at === 'command') return reached.resolve(() => upstream.write(bytes));
        allowed = 2 ** 20;
      }
      upstream.write(bytes);
    });
    upstream.on('data', (bytes) => {
      client.write(bytes);
      if ((allowed -= bytes.length) > 0) return;
      allowed = Infinity;
      upstream.pause();
      reached.resolve(() => upstream.resume());
    });
    client.on('error', () => {}).on('close', () => upstream.destroy());
    upstream.on('error', () => {}).on('close', () => client.end());
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());

  const port = String((server.address() as AddressInfo).port);
  const args = ['backup', '-b', mode, '--json', '-p', port];
  const backup = site.sandbox.use(Child.pgmuster(args, site.env));
  const failed = backup.succeeded().then(() => Promise.reject(new Error('it passed the gate')));
  return { backup, release: await Promise.race([reached.promise, failed]) };
}
