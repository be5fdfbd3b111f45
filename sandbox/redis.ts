import { writeFile } from 'node:fs/promises';

import { Child } from './child.js';
import { reservePort } from './ports.js';
import type { Sandbox } from './sandbox.js';

/** A Redis on loopback that saves nothing, unless `args` say so. */
export async function startRedis(
  sandbox: Sandbox,
  options: { port?: number; args?: readonly string[] } = {},
): Promise<{ server: Child; port: number; url: string }> {
  const port = options.port ?? (await reservePort());
  const args = [
    '--bind',
    '127.0.0.1',
    '--port',
    String(port),
    '--save',
    '',
    '--dir',
    await sandbox.directory(`redis-${port}`),
  ];
  const server = sandbox.use(new Child('redis-server', [...args, ...(options.args ?? [])]));
  await server.printed(/Ready to accept connections/);
  return { server, port, url: `redis://127.0.0.1:${port}` };
}

/** Three Sentinels that watch the master "main", and fail over within seconds. Returns the queue's URL. */
export async function startSentinels(sandbox: Sandbox, masterPort: number): Promise<string> {
  const addresses: string[] = [];
  const sentinels: Child[] = [];
  for (let i = 0; i < 3; i++) {
    const [port, conf] = [await reservePort(), sandbox.path(`sentinel-${i}.conf`)];
    const lines = [
      'bind 127.0.0.1',
      `port ${port}`,
      `dir ${sandbox.root}`,
      `sentinel monitor main 127.0.0.1 ${masterPort} 2`,
      'sentinel down-after-milliseconds main 3000',
      'sentinel failover-timeout main 5000',
    ];
    await writeFile(conf, `${lines.join('\n')}\n`);
    sentinels.push(sandbox.use(new Child('redis-server', [conf, '--sentinel'])));
    addresses.push(`127.0.0.1:${port}`);
  }
  for (const sentinel of sentinels) {
    await sentinel.printed(/\+slave/);
    await sentinel.printed(/(\+sentinel[^]*){2}/);
  }
  return `redis+sentinel://${addresses.join(',')}/main`;
}
