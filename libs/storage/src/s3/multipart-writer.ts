import type { CompletedPart, S3 } from '@aws-sdk/client-s3';

import type { ObjectWriter } from '../object-store.js';
import { incompleteReply } from '../remote/failures.js';
import { sizeClass } from '../remote/pace.js';
import { PART_SIZE, PartBuffer } from '../remote/part-buffer.js';
import type { Bucket } from './bucket.js';
import { ignoring } from './s3-errors.js';

type Request<T> = (
  s3: S3,
  at: ReturnType<Bucket['at']>,
  options: { abortSignal?: AbortSignal },
) => Promise<T>;

/** Fills one part while others are uploaded side by side. A small object is a single PUT. */
export class MultipartWriter implements ObjectWriter {
  private readonly buffer = new PartBuffer();
  private size = 0;
  private uploadId: Promise<string> | undefined;
  private failure: { error: unknown } | undefined;
  private readonly parts: Array<Promise<CompletedPart>> = [];

  constructor(
    private readonly bucket: Bucket,
    private readonly key: string,
  ) {}

  async append(data: Uint8Array): Promise<void> {
    await this.buffer.append(data, () => this.sendPart());
    this.size += data.length;
  }

  async commit(): Promise<void> {
    if (this.size <= PART_SIZE) {
      const stored = await this.bucket.storedAs(this.key, this.size);
      const { sent } = await this.upload(
        (Body) => (s3, at, options) => s3.putObject({ ...at, ...stored, Body }, options),
        { mayRace: true },
      );
      await sent;
      return;
    }

    await this.sendPart();
    const parts = await Promise.all(this.parts);
    const UploadId = await this.uploadId;
    await this.tagged(async (s3, at) => {
      const complete = (Parts: CompletedPart[]): Promise<{ ETag?: string }> =>
        s3.completeMultipartUpload({ ...at, UploadId, MultipartUpload: { Parts } });
      const reply = await complete(parts)
        .catch(async (error: unknown) => {
          if ((error as Error).name !== 'InvalidPart') throw error;
          // A try whose connection broke may land after the next one. It has the same bytes, but
          // under SSE-KMS another ETag.
          const { Parts: stored = [] } = await s3.listParts({ ...at, UploadId });
          const size = stored.reduce((sum, { Size = 0 }) => sum + Size, 0);
          if (stored.length !== parts.length || size !== this.size) throw error;
          return complete(stored.map(({ PartNumber, ETag }) => ({ PartNumber, ETag })));
        })
        .catch(ignoring('NoSuchUpload'));
      if (reply) return reply;

      // Either an earlier attempt succeeded unheard, or somebody has aborted the upload.
      const found = await s3.headObject(at);
      if (found.ContentLength !== this.size) {
        throw incompleteReply('names an object of another size');
      }
      return found;
    });
    this.uploadId = undefined;
  }

  /** What this cannot abort, the next run does. */
  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.parts);
    const { bucket, key } = this;
    const UploadId = await this.uploadId?.catch(() => undefined);
    if (UploadId === undefined) return;
    await bucket
      .send(key, (s3) => s3.abortMultipartUpload({ ...bucket.at(key), UploadId }))
      .catch(() => {});
  }

  /** Waits only for room. A failure is thrown by a later call. */
  private async sendPart(): Promise<void> {
    if (this.failure) throw this.failure.error;
    const stored = await this.bucket.storedAs(this.key, PART_SIZE);
    const begun = (this.uploadId ??= this.attempt(async (s3, at) => {
      const { UploadId } = await s3.createMultipartUpload({
        ...at,
        ...stored,
      });
      if (!UploadId) throw incompleteReply('names no upload');
      return UploadId;
    }));
    begun.catch(() => {});

    // A slow part gets no second try beside it. Under the same number the loser would replace the
    // winner, on R2 even by failing. Under another, Ceph would refuse to complete without it.
    const PartNumber = this.parts.length + 1;
    const { sent } = await this.upload(
      (Body) => async (s3, at, options) =>
        s3.uploadPart({ ...at, UploadId: await begun, PartNumber, Body }, options),
      { ready: begun },
    );
    const part = sent.then((ETag) => ({ ETag, PartNumber }));
    part.catch((error: unknown) => (this.failure ??= { error }));
    this.parts.push(part);
  }

  private upload(
    requestFor: (body: Buffer) => Request<{ ETag?: string }>,
    { ready, mayRace }: { ready?: Promise<unknown>; mayRace?: boolean },
  ): Promise<{ sent: Promise<string> }> {
    return this.buffer.send(async (body) => {
      await ready;
      return this.tagged(
        requestFor(body),
        mayRace ? `upload ${sizeClass(body.length)}` : undefined,
      );
    });
  }

  /** A 200 can be a failure. Only an ETag says that the bytes are stored. */
  private tagged(request: Request<{ ETag?: string }>, kind?: string): Promise<string> {
    return this.attempt(async (s3, at, options) => {
      const { ETag } = await request(s3, at, options);
      if (!ETag) throw incompleteReply('has no ETag');
      return ETag;
    }, kind);
  }

  /** Unlike a file's writes these can be repeated, since the bytes are still at hand. */
  private attempt<T>(request: Request<T>, kind?: string): Promise<T> {
    const { bucket, key } = this;
    return bucket.persist(key, (s3, options) => request(s3, bucket.at(key), options), kind);
  }
}
