import type { Duplex } from 'node:stream';

import { copyBytes } from '#common/copy-bytes';
import { PgmusterError } from '#common/errors';
import { MIB } from '#common/units';

/** Once so much waits to be read, the server is made to wait. */
const HIGH_WATER = 2 * MIB;

/** No message but a copy's data comes near this, and that is never held whole. */
const MAX_BODY = MIB;

export interface MessageHead {
  /** The protocol's letter for it. */
  readonly type: string;
  /** Of its body. */
  readonly length: number;
}

/**
 * Reads the messages of PostgreSQL's protocol from a socket, straight into the caller's buffers.
 * The client library copies each byte twice, and holds a message whole, however long it claims to be.
 */
export class Wire {
  private readonly chunks: Buffer[] = [];
  /** How much of the first chunk has been read. */
  private offset = 0;
  private waiting = 0;
  private failure: PgmusterError | undefined;
  private wake: (() => void) | undefined;
  private readonly header = Buffer.alloc(5);

  constructor(private readonly socket: Duplex) {
    socket.on('data', (chunk: Buffer) => {
      this.chunks.push(chunk);
      this.waiting += chunk.length;
      if (this.waiting >= HIGH_WATER) socket.pause();
      this.wake?.();
    });
    const end = (problem: string): void => {
      this.failure ??= brokenBackup(problem);
      this.wake?.();
    };
    socket.on('error', (error) => end(error.message));
    socket.on('end', () => end('the server has closed the connection'));
    socket.on('close', () => end('the connection was closed'));
  }

  send(type: string, body: Uint8Array = new Uint8Array(0)): void {
    const head = Buffer.alloc(5, type);
    head.writeInt32BE(body.length + 4, 1);
    this.socket.write(Buffer.concat([head, body]));
  }

  async head(): Promise<MessageHead> {
    await this.fill(this.header);
    const length = this.header.readInt32BE(1) - 4;
    if (length < 0) throw badBackup('a message has an impossible length');
    return { type: String.fromCharCode(this.header[0]!), length };
  }

  async body(length: number): Promise<Buffer> {
    if (length > MAX_BODY) throw badBackup('a message is too long');
    const body = Buffer.allocUnsafe(length);
    await this.fill(body);
    return body;
  }

  async fill(into: Buffer): Promise<void> {
    for (let done = 0; done < into.length;) {
      const chunk = this.chunks[0];
      if (!chunk) {
        if (this.failure) throw this.failure;
        this.socket.resume();
        await new Promise<void>((resolve) => (this.wake = resolve));
        continue;
      }
      const length = Math.min(into.length - done, chunk.length - this.offset);
      copyBytes(chunk.subarray(this.offset, this.offset + length), into, done);
      done += length;
      this.offset += length;
      this.waiting -= length;
      if (this.offset < chunk.length) continue;
      this.chunks.shift();
      release(chunk);
      this.offset = 0;
    }
  }
}

/** A socket gives each chunk memory of its own. Left to the collector, those cost a quarter of a backup's processor time. */
function release({ buffer, length }: Buffer): void {
  if (length === buffer.byteLength) (buffer as ArrayBuffer).transfer(0);
}

export function brokenBackup(problem: string): PgmusterError {
  return new PgmusterError('SESSION_LOST', `the backup has broken off: ${problem}`, {
    hint: "See the server's log, and run the backup again.",
  });
}

/** For what no PostgreSQL sends. It is not CORRUPT_DATA, which would blame the repository. */
export function badBackup(problem: string): PgmusterError {
  return new PgmusterError('UNSUPPORTED_CLUSTER', `the server's backup is refused: ${problem}`, {
    hint: 'Nothing of it is kept. Check that the connection leads to PostgreSQL itself, and not to a proxy or a fork.',
  });
}
