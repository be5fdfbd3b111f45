import type { CompletedPart, S3 } from '@aws-sdk/client-s3';

import { MIB } from '#common/units';

import type { ObjectWriter } from '../object-store.js';
import type { Bucket } from './bucket.js';
import { ignoring, incompleteReply } from './s3-errors.js';

const PART_SIZE = 8 * MIB;

type Request<T> = (s3: S3, at: ReturnType<Bucket['at']>) => Promise<T>;

/** Fills one part while the last is uploaded, and so holds two. A small object is a single PUT. */
export class MultipartWriter implements ObjectWriter {
  private filling: Buffer = Buffer.allocUnsafeSlow(PART_SIZE);
  private spare: Buffer | undefined;
  private filled = 0;
  private size = 0;
  private uploadId: string | undefined;
  private uploading: Promise<void> = Promise.resolve();
  private readonly parts: CompletedPart[] = [];

  constructor(
    private readonly bucket: Bucket,
    private readonly key: string,
  ) {}

  async append(data: Uint8Array): Promise<void> {
    for (let done = 0; done < data.length;) {
      if (this.filled === PART_SIZE) await this.sendPart();
      const piece = data.subarray(done, done + PART_SIZE - this.filled);
      this.filling.set(piece, this.filled);
      this.filled += piece.length;
      done += piece.length;
    }
    this.size += data.length;
  }

  async commit(): Promise<void> {
    if (this.size <= PART_SIZE) {
      const Body = this.filling.subarray(0, this.filled);
      await this.tagged((s3, at) => s3.putObject({ ...at, Body }));
      return;
    }

    await this.sendPart();
    await this.uploading;
    const request = { UploadId: this.uploadId, MultipartUpload: { Parts: this.parts } };
    await this.tagged(async (s3, at) => {
      const reply = await s3
        .completeMultipartUpload({ ...at, ...request })
        .catch(ignoring('NoSuchUpload'));
      if (reply) return reply;

      // Either an earlier attempt succeeded unheard, or somebody has aborted the upload.
      const stored = await s3.headObject(at);
      if (stored.ContentLength !== this.size) {
        throw incompleteReply('names an object of another size');
      }
      return stored;
    });
    this.uploadId = undefined;
  }

  /** What this cannot abort, the next run does. */
  async [Symbol.asyncDispose](): Promise<void> {
    await this.uploading.catch(() => {});
    const { bucket, key, uploadId: UploadId } = this;
    if (UploadId === undefined) return;
    await bucket
      .send(key, (s3) => s3.abortMultipartUpload({ ...bucket.at(key), UploadId }))
      .catch(() => {});
  }

  private async sendPart(): Promise<void> {
    await this.uploading;
    const Body = this.filling.subarray(0, this.filled);
    [this.filling, this.spare, this.filled] = [
      this.spare ?? Buffer.allocUnsafeSlow(PART_SIZE),
      this.filling,
      0,
    ];

    this.uploading = this.upload(Body);
    // A failure is thrown by the next call that waits for this part.
    this.uploading.catch(() => {});
  }

  private async upload(Body: Buffer): Promise<void> {
    this.uploadId ??= await this.attempt(async (s3, at) => {
      const { UploadId } = await s3.createMultipartUpload(at);
      if (!UploadId) throw incompleteReply('names no upload');
      return UploadId;
    });

    const part = { UploadId: this.uploadId, PartNumber: this.parts.length + 1 };
    const ETag = await this.tagged((s3, at) => s3.uploadPart({ ...at, ...part, Body }));
    this.parts.push({ ETag, PartNumber: part.PartNumber });
  }

  /** A 200 can be a failure. Only an ETag says that the bytes are stored. */
  private tagged(request: Request<{ ETag?: string }>): Promise<string> {
    return this.attempt(async (s3, at) => {
      const { ETag } = await request(s3, at);
      if (!ETag) throw incompleteReply('has no ETag');
      return ETag;
    });
  }

  /** Unlike a file's writes these can be repeated, since the bytes are still at hand. */
  private attempt<T>(request: Request<T>): Promise<T> {
    const { bucket, key } = this;
    return bucket.persist(key, (s3) => request(s3, bucket.at(key)));
  }
}
