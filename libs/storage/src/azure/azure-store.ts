import { posix } from 'node:path';

import { mapConcurrently } from '#common/concurrency';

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
import { assertStored, ignoring } from './azure-errors.js';
import type { AzureLocation } from './azure-location.js';
import { bodyOf, openBlobReader } from './blob-reader.js';
import { BlockWriter } from './block-writer.js';
import { Container, type Request } from './container.js';
import { heldBack } from '../remote/held-back.js';
import { isDirectory, listPages, type Page, type Query } from './listing.js';

const DELETES_AT_ONCE = 16;

/** Block blobs in an Azure container, under a prefix. A call of one request makes one attempt. */
export class AzureStore implements PagedStore {
  readonly capabilities: Capabilities;
  private readonly container: Container;
  /** Those that listings have shown. With a hierarchical namespace they outlast their blobs. */
  private readonly directories = new Set<string>();

  constructor(
    readonly location: AzureLocation,
    policy: RetryPolicy,
  ) {
    this.container = new Container(location, policy);
    this.capabilities = capabilitiesAt(location);
  }

  /** Any other 404, such as a missing container's or a gateway's, is not "absent". */
  get(key: string): Promise<Buffer | undefined> {
    const request: Request<Buffer | undefined> = async ({ blob, abortSignal }) => {
      const reply = await blob
        .download(0, undefined, { abortSignal, maxRetryRequests: 0 })
        .catch(ignoring('BlobNotFound'));
      return reply && !isDirectory(reply.metadata) ? bodyOf(reply) : undefined;
    };
    return this.container.send(key, request, `get ${key.split('/')[0]}`);
  }

  async openReader(key: string): Promise<ObjectReader> {
    return openBlobReader(this.container, key);
  }

  async put(key: string, data: Uint8Array, options?: WriteOptions): Promise<void> {
    await this.write(key, data, undefined, options?.after);
  }

  create(key: string, data: Uint8Array, options?: WriteOptions): Promise<boolean> {
    return this.write(key, data, '*', options?.after);
  }

  async openWriter(key: string): Promise<ObjectWriter> {
    return new BlockWriter(this.container, key);
  }

  async list(prefix: string): Promise<string[]> {
    return (await this.listAll({ prefix })).keys.sort();
  }

  async children(prefix: string): Promise<string[]> {
    const { keys, folders } = await this.listAll({ prefix, isShallow: true });
    const names = [...keys, ...folders].map((key) => key.slice(prefix.length));
    return [...new Set(names)].filter((name) => name !== '').sort();
  }

  async stat(key: string): Promise<ObjectInfo | undefined> {
    const found = await this.describe(key);
    return found?.isDirectory === false ? found.info : undefined;
  }

  async *pages(prefix: string, after?: string): AsyncGenerator<Listed[]> {
    for await (const { blobs } of this.listed({ prefix, after })) {
      if (blobs.length > 0) yield blobs;
    }
  }

  /** Emptied directories go too, or the listing of WAL would grow with all that there ever was. */
  async delete(keys: readonly string[]): Promise<void> {
    await this.remove(keys);
    const parents = new Set(keys.map((key) => posix.dirname(key)));
    // A folder at the top of the repository will soon be written to again.
    await this.removeDirectories(
      [...parents].filter((parent) => parent.includes('/') && this.directories.has(parent)),
    );
  }

  async deletePrefix(prefix: string): Promise<void> {
    const own = prefix.slice(0, -1);
    const [{ keys, folders }, found] = await Promise.all([
      this.listAll({ prefix, withUnfinished: true }),
      this.describe(own),
    ]);
    await this.remove(keys);
    const inner = folders.filter((folder) => folder !== own);
    await this.removeDirectories(found?.isDirectory ? [own, ...inner] : inner);
  }

  /**
   * Left to Azure, which drops uncommitted blocks after a week. They can be deleted only with their
   * blob, and that would take a blob that is committed at the same moment.
   */
  async discardUnfinished(): Promise<void> {}

  /** Azure keeps nothing of a body that never ends, so holding its last byte back holds the blob. */
  private async write(
    key: string,
    data: Uint8Array,
    ifNoneMatch: '*' | undefined,
    after?: Promise<unknown>,
  ): Promise<boolean> {
    const body = Buffer.from(data.buffer, data.byteOffset, data.length);
    if (after && body.length > 0) heldBack.set(body, after);
    else await after;
    // Its failure is thrown below, and may come before the request has begun to wait for it.
    after?.catch(() => {});

    try {
      return await this.container.send(key, async ({ blob }) => {
        const reply = await blob
          .upload(body, body.length, { conditions: { ifNoneMatch } })
          .catch(ifNoneMatch && ignoring('BlobAlreadyExists', 'ConditionNotMet'));
        if (reply) assertStored(reply);
        return reply !== undefined;
      });
    } finally {
      // An early refusal must not let the next write overtake, nor a failed one be tried before its turn.
      await after?.catch((error: unknown) => Promise.reject(asFinal(error)));
    }
  }

  private describe(key: string): Promise<{ info: ObjectInfo; isDirectory: boolean } | undefined> {
    return this.container.send(
      key,
      async ({ blob, abortSignal }) => {
        const reply = await blob.getProperties({ abortSignal }).catch(ignoring('BlobNotFound'));
        if (!reply) return undefined;
        assertStored(reply);
        const { contentLength: size = 0, lastModified, metadata } = reply;
        const info = { key, size, modifiedAt: lastModified?.getTime() ?? 0 };
        return { info, isDirectory: isDirectory(metadata) };
      },
      'stat',
    );
  }

  private async remove(keys: readonly string[], ...harmless: string[]): Promise<void> {
    await mapConcurrently(keys, DELETES_AT_ONCE, (key) =>
      this.container.persist(key, ({ blob }) =>
        blob.delete().catch(ignoring('BlobNotFound', ...harmless)),
      ),
    );
  }

  /** The deepest first. Azure refuses to delete one that is not empty. */
  private async removeDirectories(directories: readonly string[]): Promise<void> {
    const levels = Map.groupBy(directories, (key) => key.split('/').length);
    for (const [, level] of [...levels].sort(([a], [b]) => b - a)) {
      await this.remove(level, 'DirectoryIsNotEmpty', 'DirectoryNotEmpty');
    }
    for (const directory of directories) this.directories.delete(directory);
  }

  private async listAll(query: Query): Promise<{ keys: string[]; folders: string[] }> {
    const pages = await Array.fromAsync(this.listed(query));
    return {
      keys: [...new Set(pages.flatMap(({ blobs }) => blobs.map(({ key }) => key)))],
      folders: pages.flatMap(({ folders }) => folders),
    };
  }

  private async *listed(query: Query): AsyncGenerator<Page> {
    for await (const page of listPages(this.container, query)) {
      if (!query.isShallow) for (const folder of page.folders) this.directories.add(folder);
      yield page;
    }
  }
}
