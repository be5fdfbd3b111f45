import { inject } from 'vitest';

import { freePort } from '#common/ports';

import { Child } from '../../sandbox/child.js';
import type { Sandbox } from '../../sandbox/sandbox.js';

export async function startRedis(
  sandbox: Sandbox,
  options: { port?: number; args?: string[] } = {},
) {
  const port = options.port ?? (await freePort());
  const args = ['--bind', '127.0.0.1', '--port', String(port), '--save', '', '--dir', sandbox.root];
  const server = sandbox.use(new Child(inject('parts').redis!, [...args, ...(options.args ?? [])]));
  await server.printed(/Ready to accept connections/);
  return { server, port, url: `redis://127.0.0.1:${port}` };
}
