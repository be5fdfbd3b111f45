import { freePort } from '#common/ports';

import { Child } from './child.js';
import type { Sandbox } from './sandbox.js';

/** A Redis on loopback that saves nothing, unless `args` say so. */
export async function startRedis(
  sandbox: Sandbox,
  options: { port?: number; args?: readonly string[] } = {},
): Promise<{ server: Child; port: number; url: string }> {
  const port = options.port ?? (await freePort());
  const args = ['--bind', '127.0.0.1', '--port', String(port), '--save', '', '--dir', sandbox.root];
  const server = sandbox.use(new Child('redis-server', [...args, ...(options.args ?? [])]));
  await server.printed(/Ready to accept connections/);
  return { server, port, url: `redis://127.0.0.1:${port}` };
}
