import { randomBytes } from 'node:crypto';

import type { ObjectWriter } from '../object-store.js';
import { sizeClass } from '../remote/pace.js';
import { PartBuffer } from '../remote/part-buffer.js';
import { assertStored } from './azure-errors.js';
import type { Call, Container } from './container.js';

/**
 * Fills one block while others are uploaded side by side. A small blob is a single request.
 *
 * All writers of a blob share its uncommitted blocks, so each gives its own ids that no other has.
 * The first to commit discards the others' blocks, and their commits fail: a blob is never a mixture.
 */
export class BlockWriter implements ObjectWriter {
  private readonly writerId = randomBytes(12).toString('hex');
  private readonly buffer = new PartBuffer();
  private failure: { error: unknown } | undefined;
  /** Each resolves to its id. */
  private readonly blocks: Array<Promise<string>> = [];

  constructor(
    private readonly container: Container,
    private readonly key: string,
  ) {}

  append(data: Uint8Array): Promise<void> {
    return this.buffer.append(data, () => this.sendBlock());
  }

  async commit(): Promise<void> {
    if (this.blocks.length === 0) {
      const { sent } = await this.upload(async ({ blob, abortSignal }, body) =>
        assertStored(await blob.upload(body, body.length, { abortSignal })),
      );
      await sent;
      return;
    }

    await this.sendBlock();
    const ids = await Promise.all(this.blocks);
    // The list also finds blocks that are committed, so it can be sent again after a lost reply.
    await this.container.persist(this.key, async ({ blob }) =>
      assertStored(await blob.commitBlockList(ids)),
    );
  }

  /** Azure has no call that aborts an upload. It drops uncommitted blocks after a week. */
  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.blocks);
  }

  /** Waits only for room. A failure is thrown by a later call. */
  private async sendBlock(): Promise<void> {
    if (this.failure) throw this.failure.error;

    // All ids of a blob must have the same length.
    const id = btoa(this.writerId + String(this.blocks.length).padStart(6, '0'));
    const { sent } = await this.upload(({ blob, abortSignal }, body) =>
      blob.stageBlock(id, body, body.length, { abortSignal }),
    );
    const block = sent.then(() => id);
    block.catch((error: unknown) => (this.failure ??= { error }));
    this.blocks.push(block);
  }

  private upload<T>(
    request: (call: Call, body: Buffer) => Promise<T>,
  ): Promise<{ sent: Promise<T> }> {
    return this.buffer.send((body) =>
      this.container.persist(
        this.key,
        (call) => request(call, body),
        `upload ${sizeClass(body.length)}`,
      ),
    );
  }
}
