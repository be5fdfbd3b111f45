// The store's side of a mirror without conditional puts.
import { expect, it } from 'vitest';

import { createExclusively } from '#repository/leases/create-exclusively';
import { Leases } from '#repository/leases/leases';
import { parseLocation } from '#storage/location';

import { S3Server } from '../../sandbox/s3.js';
import { plainStore } from '../../sandbox/s3-ways.js';
import { waitFor } from '../../sandbox/wait.js';
import { storeIn } from '../support/s3.js';
import { testSandbox } from '../support/site.js';

async function plain() {
  const server = await S3Server.start(await testSandbox());
  server.ways.push(plainStore);
  const address = (prefix: string) => `${server.address(prefix)}&singleWriter=true`;
  return { server, open: () => storeIn({ env: server.env, address }) };
}

it('lets one of the racing creators of a process win, through any number of stores', async () => {
  const { open } = await plain();
  const won = await Promise.all(
    Array.from({ length: 10 }, (_, i) => open().create('race', Buffer.from(String(i)))),
  );
  expect(won.filter(Boolean)).toHaveLength(1);
  expect(String(await open().get('race'))).toBe(String(won.indexOf(true)));
});

it('sends nothing of an object before the one ahead of it is stored', async () => {
  const { server, open } = await plain();
  const [store, first] = [open(), Promise.withResolvers()];
  const second = store.create('second', Buffer.from('2'), { after: first.promise });
  await store.put('meanwhile', Buffer.from('1'));
  expect(server.calls.map(({ key }) => key)).toEqual(['in/here/meanwhile']);

  first.reject(new Error('the one before it has failed'));
  await expect(second).rejects.toThrow('the one before it');
  expect(await store.children('')).toEqual(['meanwhile']);
});

it("waits for another process's write of a revision, and then loses to it", async () => {
  const { server, open } = await plain();
  const store = open();
  const rival = await new Leases(store).acquire({ operation: 'write', exclusive: 'record.2' });
  const own = createExclusively(store, 'record.2', Buffer.from('ours'));
  await waitFor('it to step back', () => server.calls.some(({ method }) => method === 'DELETE'));
  await store.put('record.2', Buffer.from('theirs'));
  await rival[Symbol.asyncDispose]();

  expect(await own).toBe(false);
  expect(String(await store.get('record.2'))).toBe('theirs');
  expect(await store.list('leases/')).toEqual([]);
});

it('deletes one by one where there is no batch delete, and asks for that only once', async () => {
  const { server, open } = await plain();
  const store = open();
  for (const key of ['a/1', 'a/2', 'b/1', 'b/2', 'c']) await store.put(key, Buffer.from(key));
  await store.deletePrefix('a/');
  await store.delete(['b/1', 'b/2']);
  expect(await store.children('')).toEqual(['c']);

  const batches = server.calls.filter(({ query }) => query.has('delete'));
  expect(batches).toHaveLength(1);
  expect(server.calls.filter(({ query }) => query.has('x-id'))).toEqual([]);
  expect(Object.keys(batches[0].headers).filter((name) => /md5|checksum/.test(name))).toEqual([
    'content-md5',
  ]);
});

it.each([
  's3://b1/p?singleWriter=false',
  's3://b1/p?singleWriter',
  'azure://box/p?singleWriter=true',
])('takes no %s', (address) => expect(parseLocation(address)).toBeUndefined());
