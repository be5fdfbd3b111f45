import { inRuns, mapConcurrently } from '#common/concurrency';

import { assertListedUnder, incompleteReply } from '../remote/failures.js';
import { PastView } from './past-view.js';
import type { S3Location } from './s3-location.js';
import type { Capabilities, Listed } from '../capabilities.js';
import { capabilitiesAt } from '../location.js';
import type {
  ObjectInfo,
  ObjectReader,
  ObjectWriter,
  PagedStore,
  WriteOptions,
} from '../object-store.js';
import { asFinal, type RetryPolicy } from '../retry.js';
import { heldBack } from '../remote/held-back.js';
import { bodyOf } from './bodies.js';
import { Bucket, type Request } from './bucket.js';
import { inTurn } from './in-turn.js';
import { MultipartWriter } from './multipart-writer.js';
import { openRangedReader } from './ranged-reader.js';
import { assertListing, ignoring, isNotOffered, statusOf } from './s3-errors.js';
import { S3Versioning } from './s3-versioning.js';

const MAX_KEYS_PER_DELETE = 1000;

/** Objects in an S3 bucket, under a prefix. A call of one request makes one attempt. */
export class S3Store implements PagedStore {
  readonly capabilities: Capabilities;
  readonly versioning: S3Versioning;

  private readonly bucket: Bucket;
  private readonly past: PastView | undefined;
  private hasBatchDelete = true;

  constructor(
    readonly location: S3Location,
    policy: RetryPolicy,
  ) {
    this.bucket = new Bucket(location, policy);
    this.capabilities = capabilitiesAt(location);
    this.versioning = new S3Versioning(this.bucket);
    const { asOf } = this.versioning;
    this.past = asOf === undefined ? undefined : new PastView(this.bucket, asOf);
  }

  /** Any other 404, such as a gateway's, is not "absent". */
  async get(key: string): Promise<Buffer | undefined> {
    const version = await this.past?.find(key);
    if (this.past && !version) return undefined;
    return this.bucket.send(
      key,
      async (s3, options) => {
        const reply = await s3
          .getObject({ ...this.bucket.at(key), VersionId: version?.id }, options)
          .catch(ignoring('NoSuchKey', 'NoSuchVersion'));
        return reply && bodyOf(reply);
      },
      `get ${key.split('/')[0]}`,
    );
  }

  async openReader(key: string): Promise<ObjectReader> {
    const version = await this.past?.find(key);
    if (this.past && !version) {
      return { read: async () => 0, [Symbol.asyncDispose]: async () => {} };
    }
    return openRangedReader(this.bucket, key, version?.id);
  }

  async put(key: string, data: Uint8Array, options?: WriteOptions): Promise<void> {
    await this.write(key, data, undefined, options?.after);
  }

  create(key: string, data: Uint8Array, options?: WriteOptions): Promise<boolean> {
    return this.capabilities.createsAtomically
      ? this.write(key, data, '*', options?.after)
      : this.writeIfAbsent(key, data, options?.after);
  }

  async openWriter(key: string): Promise<ObjectWriter> {
    this.past?.refuseChange();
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
    if (this.past) return this.past.stat(key);
    const at = this.bucket.at(key);
    return this.bucket.send(
      key,
      async (s3, options) => {
        // A HEAD's 404 has no body, so it cannot tell a missing key from a missing bucket.
        const { Contents = [], IsTruncated } = await s3
          .listObjectsV2({ Bucket: at.Bucket, Prefix: at.Key, MaxKeys: 1 }, options)
          .then(assertListing);
        const [first] = Contents;
        if (!first && IsTruncated) throw incompleteReply('is an empty page of a longer listing');
        if (first?.Key !== at.Key) return undefined;
        return { key, size: first.Size ?? 0, modifiedAt: first.LastModified?.getTime() ?? 0 };
      },
      'stat',
    );
  }

  pages(prefix: string, after?: string): AsyncGenerator<Listed[]> {
    return this.listPages(prefix, undefined, after);
  }

  async delete(keys: readonly string[]): Promise<void> {
    const { bucket } = this;
    if (keys.length > 0) this.past?.refuseChange();
    for (const run of inRuns(keys, MAX_KEYS_PER_DELETE)) {
      const alone = run.length > 1 && this.hasBatchDelete ? await this.deleteBatch(run) : run;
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
    this.past?.refuseChange();
    const { bucket } = this;
    const { Bucket, Key: Prefix } = bucket.at(prefix);
    let from: { KeyMarker?: string; UploadIdMarker?: string } = {};

    for (;;) {
      // Without the right or the means to list uploads, they are left to a lifecycle rule.
      // rclone says NoSuchUpload of a bucket that has never had one.
      const page = await bucket.persist(prefix, (s3) =>
        s3
          .listMultipartUploads({ Bucket, Prefix, ...from })
          .catch(ignoring('AccessDenied', 'NotImplemented', 'NoSuchUpload')),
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

  /**
   * A `create` for a store without conditional puts. Such a store may also show a body that has not
   * ended, so no byte goes before its turn.
   */
  private async writeIfAbsent(
    key: string,
    data: Uint8Array,
    after?: Promise<unknown>,
  ): Promise<boolean> {
    await after?.catch((error: unknown) => Promise.reject(asFinal(error)));
    const { Bucket, Key } = this.bucket.at(key);
    return inTurn(
      `${this.location.endpoint} ${Bucket} ${Key}`,
      async () => !(await this.stat(key)) && this.write(key, data, undefined),
    );
  }

  /** A store keeps nothing of a body that never ends, so holding its last byte back holds the object. */
  private async write(
    key: string,
    data: Uint8Array,
    IfNoneMatch: '*' | undefined,
    after?: Promise<unknown>,
  ): Promise<boolean> {
    this.past?.refuseChange();
    const { bucket } = this;
    const Body = data.subarray();
    const cut = new AbortController();
    if (after && data.length > 0) heldBack.set(Body, after);
    else await after;
    after?.catch(() => cut.abort());

    try {
      const stored = await bucket.storedAs(key, Body.length);
      return await bucket.send(key, async (s3) => {
        try {
          const request = { ...bucket.at(key), ...stored, Body, IfNoneMatch };
          const { ETag } = await s3.putObject(request, { abortSignal: cut.signal });
          if (!ETag) throw incompleteReply('has no ETag');
          return true;
        } catch (error) {
          if (IfNoneMatch && statusOf(error) === 412) return false;
          throw error;
        }
      });
    } finally {
      // An early refusal must not let the next write overtake, nor a failed one be tried before its turn.
      await after?.catch((error: unknown) => Promise.reject(asFinal(error)));
    }
  }

  /** A batch succeeds as a whole and fails key by key. Returns the keys that it did not confirm. */
  private deleteBatch(keys: readonly string[]): Promise<string[]> {
    const { bucket, location } = this;
    return bucket.persist('', async (s3) => {
      const Objects = keys.map((key) => ({ Key: bucket.at(key).Key }));
      const reply = await s3
        .deleteObjects({ Bucket: location.bucket, Delete: { Objects } })
        .catch((error: unknown) => {
          if (!isNotOffered(error)) throw error;
          this.hasBatchDelete = false;
        });
      const deleted = new Set(reply?.Deleted?.map(({ Key }) => Key));
      return keys.filter((key) => !deleted.has(bucket.at(key).Key));
    });
  }

  private async listAll(prefix: string, delimiter: '/' | undefined): Promise<string[]> {
    const pages = await Array.fromAsync(this.listPages(prefix, delimiter));
    return [...new Set(pages.flat().map(({ key }) => key))];
  }

  /** Only IsTruncated says whether there is more. A listing that ends early would hide backups. */
  private async *listPages(
    prefix: string,
    Delimiter: '/' | undefined,
    after?: string,
  ): AsyncGenerator<Listed[]> {
    if (this.past) return yield* this.past.pages(prefix, Delimiter, after);
    const { bucket, location } = this;
    const { Bucket, Key: Prefix } = bucket.at(prefix);
    const tried = new Set<string>();
    let from: Position | undefined = { StartAfter: after && bucket.at(after).Key };

    while (from) {
      const asked: Position = from;
      const request: Request<[Listed[], Position | undefined]> = async (s3, options) => {
        const page = assertListing(
          await s3.listObjectsV2({ Bucket, Prefix, Delimiter, ...asked }, options),
        );
        const found = [
          ...(page.Contents ?? []).map(({ Key, ETag, Size, LastModified }) => ({
            key: Key!,
            tag: `${ETag} ${Size}`,
            size: Size ?? 0,
            modifiedAt: LastModified?.getTime() || 0,
          })),
          ...(page.CommonPrefixes ?? []).map((folder) => ({
            key: folder.Prefix!,
            tag: '',
            size: 0,
            modifiedAt: 0,
          })),
        ].sort((a, b) => (a.key < b.key ? -1 : 1));
        assertListedUnder(
          location.prefix,
          found.map(({ key }) => key),
        );
        if (!page.IsTruncated) return [found, undefined];

        // "~" sorts after every name of ours, and so passes over the rest of a folder.
        const last = found.at(-1)?.key.replace(/\/$/, Delimiter ? '/~' : '/');
        const next = page.NextContinuationToken || last;
        if (!next || tried.has(next)) throw incompleteReply('is a listing that does not go on');
        return [
          found,
          page.NextContinuationToken ? { ContinuationToken: next } : { StartAfter: next },
        ];
      };

      const [found, next] = await bucket.persist(prefix, request, 'list');
      from = next;
      if (next) tried.add((next.ContinuationToken ?? next.StartAfter)!);
      yield found.map((one) => ({ ...one, key: one.key.slice(location.prefix.length) }));
    }
  }
}

interface Position {
  readonly ContinuationToken?: string;
  readonly StartAfter?: string;
}
