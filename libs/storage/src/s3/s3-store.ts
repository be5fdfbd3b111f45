import { inRuns, mapConcurrently } from '#common/concurrency';

import type { S3Location } from '../location.js';
import type { ObjectInfo, ObjectReader, ObjectStore, ObjectWriter } from '../object-store.js';
import { Bucket } from './bucket.js';
import { MultipartWriter } from './multipart-writer.js';
import { RangedReader, bodyOf } from './ranged-reader.js';
import { ignoring, incompleteReply, statusOf } from './s3-errors.js';

const MAX_KEYS_PER_DELETE = 1000;

/** Objects in an S3 bucket, under a prefix.  A call of one request makes one attempt. */
export class S3Store implements ObjectStore {
  private readonly bucket: Bucket;

  constructor(readonly location: S3Location) {
    this.bucket = new Bucket(location);
  }

  /** Any other 404, such as a gateway's, is not "absent". */
  get(key: string): Promise<Buffer | undefined> {
    return this.bucket.send(key, async (s3) => {
      const reply = await s3.getObject(this.bucket.at(key)).catch(ignoring('NoSuchKey'));
      return reply && bodyOf(reply);
    });
  }

  async openReader(key: string): Promise<ObjectReader> {
    return new RangedReader(this.bucket, key);
  }

  async put(key: string, data: Uint8Array): Promise<void> {
    await this.write(key, data, undefined);
  }

  create(key: string, data: Uint8Array): Promise<boolean> {
    return this.write(key, data, '*');
  }

  async openWriter(key: string): Promise<ObjectWriter> {
    return new MultipartWriter(this.bucket, key);
  }

  async list(prefix: string): Promise<string[]> {
    return (await this.listAll(prefix, undefined)).filter((key) => !key.endsWith('/')).sort();
  }

  async children(prefix: string): Promise<string[]> {
    const names = (await this.listAll(prefix, '/')).map((key) =>
      key.slice(prefix.length).replace(/\/$/, ''),
    );
    return [...new Set(names)].filter((name) => name !== '').sort();
  }

  stat(key: string): Promise<ObjectInfo | undefined> {
    const at = this.bucket.at(key);
    return this.bucket.send(key, async (s3) => {
      // A HEAD's 404 has no body, so it cannot tell a missing key from a missing bucket.
      const { Contents = [], IsTruncated } = await s3
        .listObjectsV2({ Bucket: at.Bucket, Prefix: at.Key, MaxKeys: 1 })
        .then(assertListing);
      const [first] = Contents;
      if (!first && IsTruncated) throw incompleteReply('is an empty page of a longer listing');
      if (first?.Key !== at.Key) return undefined;
      return { key, size: first.Size ?? 0, modifiedAt: first.LastModified?.getTime() ?? 0 };
    });
  }

  async delete(keys: readonly string[]): Promise<void> {
    const { bucket } = this;
    for (const run of inRuns(keys, MAX_KEYS_PER_DELETE)) {
      const alone = run.length === 1 ? run : await this.deleteBatch(run);
      await mapConcurrently(alone, 8, (key) =>
        bucket.persist(key, (s3) => s3.deleteObject(bucket.at(key)).catch(ignoring('NoSuchKey'))),
      );
    }
  }

  async deletePrefix(prefix: string): Promise<void> {
    await this.discardUnfinished(prefix, Infinity);
    await this.delete(await this.listAll(prefix, undefined));
  }

  async discardUnfinished(prefix: string, before: number): Promise<void> {
    const { bucket } = this;
    const { Bucket, Key: Prefix } = bucket.at(prefix);
    let from: { KeyMarker?: string; UploadIdMarker?: string } = {};

    for (;;) {
      // Without the right or the means to list uploads, they are left to a lifecycle rule.
      const page = await bucket.persist(prefix, (s3) =>
        s3
          .listMultipartUploads({ Bucket, Prefix, ...from })
          .catch(ignoring('AccessDenied', 'NotImplemented')),
      );
      for (const { Key, UploadId, Initiated } of page?.Uploads ?? []) {
        if (!Key?.startsWith(Prefix) || (Initiated?.getTime() ?? 0) >= before) continue;
        await bucket.persist(prefix, (s3) =>
          s3.abortMultipartUpload({ Bucket, Key, UploadId }).catch(ignoring('NoSuchUpload')),
        );
      }

      const next = page?.IsTruncated ? page.NextUploadIdMarker : undefined;
      if (!next || next === from.UploadIdMarker) return;
      from = { KeyMarker: page!.NextKeyMarker, UploadIdMarker: next };
    }
  }

  private write(key: string, Body: Uint8Array, IfNoneMatch: '*' | undefined): Promise<boolean> {
    return this.bucket.send(key, async (s3) => {
      try {
        const { ETag } = await s3.putObject({ ...this.bucket.at(key), Body, IfNoneMatch });
        if (!ETag) throw incompleteReply('has no ETag');
        return true;
      } catch (error) {
        if (IfNoneMatch && statusOf(error) === 412) return false;
        throw error;
      }
    });
  }

  /** A batch succeeds as a whole and fails key by key. Returns the keys that it did not confirm. */
  private deleteBatch(keys: readonly string[]): Promise<string[]> {
    const { bucket, location } = this;
    return bucket.persist('', async (s3) => {
      const Objects = keys.map((key) => ({ Key: bucket.at(key).Key }));
      const { Deleted = [] } = await s3.deleteObjects({
        Bucket: location.bucket,
        Delete: { Objects },
      });
      const deleted = new Set(Deleted.map(({ Key }) => Key));
      return keys.filter((key) => !deleted.has(bucket.at(key).Key));
    });
  }

  /** Only IsTruncated says whether there is more. A listing that ends early would hide backups. */
  private async listAll(prefix: string, Delimiter: '/' | undefined): Promise<string[]> {
    const { Bucket, Key: Prefix } = this.bucket.at(prefix);
    const found = new Set<string>();
    const tried = new Set<string>();
    let from: { ContinuationToken?: string; StartAfter?: string } | undefined = {};

    while (from) {
      from = await this.bucket.persist(prefix, async (s3) => {
        const page = assertListing(await s3.listObjectsV2({ Bucket, Prefix, Delimiter, ...from }));
        const keys = [
          ...(page.Contents ?? []).map(({ Key }) => Key!),
          ...(page.CommonPrefixes ?? []).map((folder) => folder.Prefix!),
        ].sort();
        for (const key of keys) found.add(key.slice(this.location.prefix.length));
        if (!page.IsTruncated) return undefined;

        // "~" sorts after every name of ours, and so passes over the rest of a folder.
        const last = keys.at(-1)?.replace(/\/$/, Delimiter ? '/~' : '/');
        const next = page.NextContinuationToken || last;
        if (!next || tried.has(next)) throw incompleteReply('is a listing that does not go on');
        tried.add(next);
        return page.NextContinuationToken ? { ContinuationToken: next } : { StartAfter: next };
      });
    }
    return [...found];
  }
}

/** The SDK reads an empty or foreign 200 as a listing of nothing. */
function assertListing<Page extends { IsTruncated?: boolean }>(page: Page): Page {
  if (page.IsTruncated === undefined) throw incompleteReply('is not a listing');
  return page;
}
