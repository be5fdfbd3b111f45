import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';

import { PgmusterError, hasErrno } from '#common/errors';

/**
 * Keeps this host's other processes from restoring or undoing in a directory, with or without a
 * repository. It is a socket's name, which the kernel frees when its holder dies.
 */
export async function lockDirectory(pgdata: string): Promise<AsyncDisposable | undefined> {
  if (process.platform !== 'linux') return undefined;

  const name = `\0pgmuster-${createHash('sha256').update(pgdata).digest('hex')}`;
  const server = createServer((socket) => socket.destroy())
    .listen(name)
    .unref();
  try {
    await once(server, 'listening');
    return server;
  } catch (error) {
    if (!hasErrno(error, 'EADDRINUSE')) throw error;
    throw new PgmusterError('LOCKED', `another restore or undo is at work in "${pgdata}"`, {
      facts: { pgdata },
      hint: 'Wait for it to end. Nothing needs unlocking.',
    });
  }
}
