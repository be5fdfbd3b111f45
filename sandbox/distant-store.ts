/**
 * A bucket in memory that answers as late as a distant one. It runs as a process of its own:
 * distant-store.js PORT LATENCY_MS MB_PER_SECOND KEY CERTIFICATE. It checks no signature.
 */
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createServer } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';

import { sum } from '#common/units';

const [port, latency, rate] = process.argv.slice(2, 5).map(Number) as [number, number, number];
const [key, cert] = process.argv.slice(5).map((path) => readFileSync(path));

export interface StoreCounts {
  requests: number;
  sentBytes: number;
  receivedBytes: number;
  mostAtOnce: number;
}

interface Reply {
  readonly status: number;
  readonly body?: Buffer | string;
  readonly headers?: Readonly<Record<string, string>>;
}

const objects = new Map<string, { bytes: Buffer; etag: string; at: Date }>();
const uploads = new Map<string, Buffer[]>();
const noCounts = (): StoreCounts => ({
  requests: 0,
  sentBytes: 0,
  receivedBytes: 0,
  mostAtOnce: 0,
});
let counts = noCounts();
let underWay = 0;
let names: string[] | undefined;

/** An element's children are given by name, a list standing for one child of that name each. */
function element(name: string, content: unknown): string {
  if (Array.isArray(content)) return content.map((item) => element(name, item)).join('');
  const inner =
    typeof content === 'object'
      ? Object.entries(content!)
          .map(([child, value]) => (value === undefined ? '' : element(child, value)))
          .join('')
      : String(content as string)
          .replaceAll('&', '&amp;')
          .replaceAll('<', '&lt;');
  return `<${name}>${inner}</${name}>`;
}

function document(name: string, content: object, status = 200): Reply {
  return { status, body: `<?xml version="1.0" encoding="UTF-8"?>\n${element(name, content)}` };
}

function keep(name: string, bytes: Buffer): string {
  if (!objects.has(name)) names = undefined;
  objects.set(name, { bytes, etag: `"${randomUUID()}"`, at: new Date() });
  return objects.get(name)!.etag;
}

function listing(query: URLSearchParams): Reply {
  const [prefix, delimiter] = [query.get('prefix') ?? '', query.get('delimiter')];
  const after = query.get('continuation-token') ?? query.get('start-after') ?? '';
  const limit = Number(query.get('max-keys') ?? 1000);

  const entries = new Set<string>();
  for (const name of (names ??= [...objects.keys()].sort())) {
    if (name <= after || !name.startsWith(prefix)) continue;
    const end = delimiter ? name.indexOf(delimiter, prefix.length) : -1;
    const entry = end < 0 ? name : name.slice(0, end + 1);
    if (entry > after && entries.add(entry).size > limit) break;
  }
  const shown = [...entries].slice(0, limit);
  return document('ListBucketResult', {
    IsTruncated: entries.size > limit,
    NextContinuationToken: entries.size > limit ? shown.at(-1) : undefined,
    Contents: shown.flatMap((Key) => {
      const found = objects.get(Key);
      return found
        ? { Key, LastModified: found.at.toISOString(), ETag: found.etag, Size: found.bytes.length }
        : [];
    }),
    CommonPrefixes: shown.filter((name) => !objects.has(name)).map((Prefix) => ({ Prefix })),
  });
}

function read(name: string, range = ''): Reply {
  const found = objects.get(name);
  if (!found) return document('Error', { Code: 'NoSuchKey' }, 404);
  const { bytes, etag, at } = found;
  const headers = { etag, 'last-modified': at.toUTCString() };
  const [first, last] = /(\d+)-(\d*)/.exec(range)?.slice(1) ?? [];
  if (first === undefined) return { status: 200, body: bytes, headers };

  const body = bytes.subarray(Number(first), last ? Number(last) + 1 : undefined);
  if (body.length === 0) return document('Error', { Code: 'InvalidRange' }, 416);
  const served = `bytes ${first}-${Number(first) + body.length - 1}/${bytes.length}`;
  return { status: 206, body, headers: { ...headers, 'content-range': served } };
}

function write(name: string, query: URLSearchParams, body: Buffer, isExclusive: boolean): Reply {
  if (query.has('uploads')) {
    const UploadId = randomUUID();
    uploads.set(UploadId, []);
    return document('InitiateMultipartUploadResult', { UploadId });
  }
  const id = query.get('uploadId');
  const parts = id === null ? undefined : uploads.get(id);
  if (id !== null && !parts) return document('Error', { Code: 'NoSuchUpload' }, 404);
  if (parts && query.has('partNumber')) {
    parts[Number(query.get('partNumber')) - 1] = body;
    return { status: 200, headers: { etag: `"${randomUUID()}"` } };
  }

  if (isExclusive && objects.has(name)) {
    return document('Error', { Code: 'PreconditionFailed' }, 412);
  }
  if (!parts) return { status: 200, headers: { etag: keep(name, body) } };
  uploads.delete(id!);
  return document('CompleteMultipartUploadResult', { ETag: keep(name, Buffer.concat(parts)) });
}

function remove(keys: readonly string[]): void {
  for (const name of keys) objects.delete(name);
  names = undefined;
}

function replyTo({ method, headers }: IncomingMessage, url: URL, body: Buffer): Reply {
  const name = decodeURIComponent(url.pathname).replace(/^\/[^/]*\/?/, '');
  const query = url.searchParams;
  if (query.has('delete')) {
    const keys = [...body.toString().matchAll(/<Key>([^<]*)/g)].map(([, found]) => found!);
    remove(keys);
    return document('DeleteResult', { Deleted: keys.map((Key) => ({ Key })) });
  }
  if (name === '') {
    return query.has('uploads')
      ? document('ListMultipartUploadsResult', { IsTruncated: false })
      : listing(query);
  }
  if (method === 'GET' || method === 'HEAD') return read(name, headers.range);
  if (method !== 'DELETE') return write(name, query, body, headers['if-none-match'] === '*');
  if (!uploads.delete(query.get('uploadId') ?? '')) remove([name]);
  return { status: 204 };
}

/** `/!counts` returns the counts and resets them, `/!stored` the size of all objects, and `/!clear` drops those. */
function control(path: string): unknown {
  if (path === '/!clear') remove([...objects.keys()]);
  if (path !== '/!counts') return sum([...objects.values()], ({ bytes }) => bytes.length);
  const counted = counts;
  counts = noCounts();
  return counted;
}

async function serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const url = new URL(request.url!, 'https://store');
  if (url.pathname.startsWith('/!')) {
    return void response.end(JSON.stringify(control(url.pathname)));
  }

  const arrivedAt = performance.now();
  counts.mostAtOnce = Math.max(counts.mostAtOnce, ++underWay);
  response.once('close', () => underWay--);
  const received = Buffer.concat((await request.toArray()) as Buffer[]);
  const endedAt = performance.now();
  const { status, body = '', headers } = replyTo(request, url, received);
  const sent = request.method === 'HEAD' ? 0 : Buffer.byteLength(body);
  counts.requests++;
  counts.sentBytes += sent;
  counts.receivedBytes += received.length;

  // The delay counts from a request's last byte, and the rate from its first.
  const dueAt =
    Math.max(endedAt, arrivedAt + received.length / rate / 1000) + latency + sent / rate / 1000;
  await sleep(Math.max(0, dueAt - performance.now()));
  response
    .writeHead(status, { ...headers, 'content-length': Buffer.byteLength(body) })
    .end(sent > 0 ? body : undefined);
}

createServer({ key, cert }, (request, response) => {
  serve(request, response).catch(() => response.destroy());
}).listen(port, '127.0.0.1', () => console.log('listening'));
