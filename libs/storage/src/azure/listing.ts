import type { BlobHierarchyListSegment, BlobItem } from '@azure/storage-blob';

import type { Listed } from '../capabilities.js';
import { assertListedUnder, incompleteReply } from '../remote/failures.js';
import type { Call, Container } from './container.js';

/** Azure would give 5,000, but most readers need only the beginning of a listing. */
const PAGE_SIZE = 1000;

export interface Query {
  readonly prefix: string;
  /** Only the keys beyond this one. */
  readonly after?: string;
  /** Only what lies directly under the prefix. */
  readonly isShallow?: boolean;
  /** Also the blobs that have nothing but uncommitted blocks. */
  readonly withUnfinished?: boolean;
}

export interface Page {
  /** In the order of their keys. */
  readonly blobs: Listed[];
  /**
   * Without a final "/". In a shallow listing, all folders; else the directories of an account with
   * a hierarchical namespace, which are listed like blobs.
   */
  readonly folders: string[];
}

export function isDirectory(metadata: BlobItem['metadata']): boolean {
  return String(metadata?.['hdi_isfolder']).toLowerCase() === 'true';
}

/** Only the marker says whether there is more: a page before the last may be short, or empty. */
export async function* listPages(container: Container, query: Query): AsyncGenerator<Page> {
  const root = container.location.prefix;
  const followed = new Set<string>();
  let marker: string | undefined;

  do {
    const from = marker;
    const request = async (call: Call): Promise<Reply> => {
      const reply = await askForPage(call, root, query, from);
      if (reply.marker && followed.has(reply.marker)) {
        throw incompleteReply('is a listing that does not go on');
      }
      assertListedUnder(root, [...reply.items.map(({ name }) => name), ...reply.prefixes]);
      return reply;
    };
    const reply = await container.persist(query.prefix, request, 'list');
    marker = reply.marker;
    if (marker) followed.add(marker);
    yield pageOf(reply, root, query.after);
  } while (marker);
}

interface Reply {
  readonly items: readonly BlobItem[];
  readonly prefixes: readonly string[];
  readonly marker: string | undefined;
}

async function askForPage(
  { container, abortSignal }: Call,
  root: string,
  { prefix, after, isShallow, withUnfinished }: Query,
  continuationToken: string | undefined,
): Promise<Reply> {
  const options = {
    prefix: root + prefix,
    // Azure wants a start that lies within the prefix.
    startFrom: after?.startsWith(prefix) ? root + after : undefined,
    includeMetadata: true,
    includeUncommitedBlobs: withUnfinished,
    abortSignal,
  };
  const listing = isShallow
    ? container.listBlobsByHierarchy('/', options)
    : container.listBlobsFlat(options);

  try {
    for await (const page of listing.byPage({ continuationToken, maxPageSize: PAGE_SIZE })) {
      if (page.containerName === undefined) break;
      const { blobItems, blobPrefixes = [] }: BlobHierarchyListSegment = page.segment;
      return {
        items: blobItems,
        prefixes: blobPrefixes.map(({ name }) => name),
        marker: page.continuationToken,
      };
    }
  } catch (error) {
    // That is how the SDK stumbles over a 200 that has no list of blobs in it.
    if (!(error instanceof TypeError)) throw error;
  }
  throw incompleteReply('is not a listing');
}

function pageOf({ items, prefixes }: Reply, root: string, after = ''): Page {
  const isFolder = ({ name, metadata }: BlobItem): boolean =>
    name.endsWith('/') || isDirectory(metadata);
  const blobs = items
    .filter((item) => !isFolder(item))
    .map(({ name, properties }) => ({
      key: name.slice(root.length),
      tag: `${properties.etag} ${properties.contentLength}`,
      size: properties.contentLength ?? 0,
      modifiedAt: properties.lastModified?.getTime() || 0,
    }))
    // Azure's start is inclusive, and an older service ignores it.
    .filter(({ key }) => key > after)
    .sort((a, b) => (a.key < b.key ? -1 : 1));
  const folders = [...prefixes, ...items.filter(isFolder).map(({ name }) => name)];
  return { blobs, folders: folders.map((name) => name.slice(root.length).replace(/\/$/, '')) };
}
