import { hash, randomBytes } from 'node:crypto';

import { expect, it } from 'vitest';

import { MIB } from '#common/units';
import type { ObjectStore } from '#storage/object-store';
import { locationAt, openStore } from '#storage/open-store';

import { s3Error, type S3Call } from '../../sandbox/s3.js';
import { s3Store, sometimes } from '../support/s3.js';

const LARGE = randomBytes(9 * MIB);
const any = () => true;
const isCompletion = ({ method, query }: S3Call) => method === 'POST' && query.has('uploadId');
const isListing = ({ query }: S3Call) => query.has('list-type');

async function upload(store: ObjectStore) {
  await using writer = await store.openWriter('p/large');
  await writer.append(LARGE);
  await writer.commit();
}

async function fill(store: ObjectStore) {
  const keys = ['k/a/1', 'k/a/2', 'k/b/1', 'k/c', 'k/d'];
  for (const key of keys) await store.put(key, Buffer.from(key));
  return keys;
}

it.each([
  ['an error', s3Error(200, 'InternalError')],
  [
    'no ETag',
    { status: 200, body: '<CompleteMultipartUploadResult></CompleteMultipartUploadResult>' },
  ],
])('does not take a 200 with %s for a completed upload', async (_, reply) => {
  const { server, store } = await s3Store();
  server.fault = sometimes(isCompletion, () => reply);
  await upload(store);
  expect(server.calls.filter(isCompletion)).toHaveLength(2);
  expect((await store.get('p/large'))!.equals(LARGE)).toBe(true);
});

it('fails an upload that never completes, and aborts it', async () => {
  const { server, store } = await s3Store();
  server.fault = sometimes(isCompletion, () => s3Error(200, 'InternalError'), Infinity);
  await expect(upload(store)).rejects.toMatchObject({ code: 'STORAGE_UNAVAILABLE' });
  expect([await server.keys(), server.uploads.size]).toEqual([[], 0]);
});

it('knows a write that succeeded unheard for its own', async () => {
  const { server, store } = await s3Store();
  const unheard = async (call, pass) => ({ ...(await pass(call)), cutAfter: 0 });

  server.fault = sometimes(isCompletion, unheard);
  await upload(store);
  server.fault = sometimes(any, unheard);
  expect(await store.create('lease', Buffer.from('mine'))).toBe(true);
  server.fault = sometimes(any, unheard);
  expect(await store.create('lease', Buffer.from('a rival'))).toBe(false);
});

it('pages by IsTruncated, also when the continuation token is empty', async () => {
  const { server, store } = await s3Store();
  const keys = await fill(store);
  server.fault = async (call, pass) => {
    call.query.set('max-keys', '1');
    const reply = await pass(call);
    return { ...reply, body: String(reply.body).replace(/(<NextContinuationToken>)[^<]*/, '$1') };
  };
  expect(await store.list('k/')).toEqual(keys);
  expect(await store.children('k/')).toEqual(['a', 'b', 'c', 'd']);
});

it.each([
  [
    'never goes on',
    '<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken></ListBucketResult>',
  ],
  ["is a gateway's page", '<html></html>'],
])('does not take a listing that %s for an empty one', async (_, body) => {
  const { server, store } = await s3Store();
  server.fault = sometimes(isListing, () => ({ status: 200, body }), Infinity);
  await expect(store.list('k/')).rejects.toMatchObject({ code: 'STORAGE_UNAVAILABLE' });
});

it('deletes one by one the keys that a batch refused, and reports one that stays', async () => {
  const { server, store } = await s3Store();
  const keys = await fill(store);
  server.fault = (call, pass) => {
    if (call.key.endsWith('k/d')) return s3Error(403, 'AccessDenied');
    if (!call.query.has('delete')) return pass(call);
    const errors = keys.map(
      (key) => `<Error><Key>in/here/${key}</Key><Code>InternalError</Code></Error>`,
    );
    return { status: 200, body: `<DeleteResult>${errors.join('')}</DeleteResult>` };
  };

  await expect(store.delete(keys)).rejects.toMatchObject({
    code: 'PERMISSION_DENIED',
    facts: { object: 'k/d' },
  });
  expect(await server.keys()).toEqual(['in/here/k/d']);
});

it('waits out throttling and cut connections, in every kind of call', async () => {
  const { server, store } = await s3Store();
  const seen = new Map<string, number>();
  server.fault = async (call, pass) => {
    const name = `${call.method} ${call.key} ${call.query.toString()}`;
    seen.set(name, (seen.get(name) ?? 0) + 1);
    if (seen.get(name) === 1) return s3Error(503, 'SlowDown');
    const reply = await pass(call);
    return seen.get(name) === 2 ? { ...reply, cutAfter: call.method === 'GET' ? 20 : 0 } : reply;
  };

  await upload(store);
  await using reader = await store.openReader('p/large');
  const into = Buffer.alloc(MIB);
  await reader.read(5, into);
  expect(into.equals(LARGE.subarray(5, 5 + MIB))).toBe(true);
  expect(await store.list('p/')).toEqual(['p/large']);
  await store.deletePrefix('p/');
  expect([await server.keys(), server.uploads.size]).toEqual([[], 0]);
});

it('joins the reads of neighbouring chunks, and refuses a reply that is not the range', async () => {
  const { server, store } = await s3Store();
  await upload(store);
  await using reader = await store.openReader('p/large');
  const into = Buffer.alloc(MIB);

  server.calls.length = 0;
  for (let chunk = 0; chunk < 6; chunk++) await reader.read(chunk * MIB, into, 6 * MIB);
  expect(server.calls).toHaveLength(1);

  server.fault = sometimes(any, ({ headers: { range: _, ...headers }, ...call }, pass) =>
    pass({ ...call, headers }),
  );
  await reader.read(7 * MIB, into);
  expect(into.equals(LARGE.subarray(7 * MIB, 8 * MIB))).toBe(true);
});

it('calls nothing absent that it could not ask for', async () => {
  const { server, store } = await s3Store();
  const elsewhere = openStore(locationAt(server.address('x', 'no-such-bucket')));
  for (const call of [
    () => elsewhere.get('a'),
    () => elsewhere.stat('a'),
    () => elsewhere.list('a/'),
  ]) {
    await expect(call()).rejects.toMatchObject({ code: 'REPOSITORY_NOT_FOUND' });
  }

  server.fault = () => ({ status: 404, body: 'no route to this host' });
  await expect(store.get('a')).rejects.toMatchObject({ code: 'IO_ERROR' });
  server.fault = () => s3Error(403, 'AccessDenied');
  await expect(store.get('a')).rejects.toMatchObject({ code: 'PERMISSION_DENIED' });
  await expect(store.list('a/')).rejects.toMatchObject({
    hint: expect.stringMatching(/needs s3:ListBucket\.$/),
  });
});

it('gives every upload the digest that a bucket with Object Lock asks for', async () => {
  const { server, store } = await s3Store();
  server.fault = (call, pass) =>
    call.method === 'PUT' && call.headers['content-md5'] !== hash('md5', call.body, 'base64')
      ? s3Error(400, 'InvalidRequest')
      : pass(call);

  await upload(store);
  await store.put('p/empty', Buffer.alloc(0));
  await store.create('p/small', Buffer.from('small'));
  expect(await store.list('p/')).toEqual(['p/empty', 'p/large', 'p/small']);
});

it('does not blame the credentials for an object that lies in an archive class', async () => {
  const { server, store } = await s3Store();
  server.fault = () => s3Error(403, 'InvalidObjectState');
  await expect(store.get('a')).rejects.toMatchObject({
    code: 'IO_ERROR',
    hint: expect.stringContaining('lifecycle rule'),
  });
});
