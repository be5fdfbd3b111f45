import { randomInt } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';

import { freePort } from '#common/ports';

/** Below those that the kernel gives to whoever asks for any port. */
const FIRST = 20_000;
const END = 26_000;

/** A long campaign would use the range up, so its oldest ports are given back. */
const MAX_HELD = 500;

const held: Socket[] = [];

/**
 * A loopback port that stays free until a server takes it, and while that one is stopped. The UDP
 * port of the same number is held, which tells the sandboxes of other processes to pass it over.
 */
export async function reservePort(): Promise<number> {
  for (;;) {
    const port = randomInt(FIRST, END);
    const mark = createSocket('udp4').unref();
    const isMarked = await once(mark.bind(port, '127.0.0.1'), 'listening').then(
      () => true,
      (error: NodeJS.ErrnoException) => {
        if (error.code !== 'EADDRINUSE') throw error;
        return false;
      },
    );
    if (isMarked && (await freePort(port)) === port) {
      if (held.push(mark) > MAX_HELD) held.shift()!.close();
      return port;
    }
    mark.close();
  }
}
