import { mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MessageChannel } from 'node:worker_threads';

import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';

import { DirectoryStore } from '#storage/directory/directory-store';
import { PortStore, serveStore } from '#storage/remote/store-port';

import { REAL_STORES, s3Store, storeIn } from '../support/s3.js';
import { testSandbox } from '../support/site.js';
import { storeContract } from '../support/store-contract.js';

function directoryStore() {
  const root = mkdtempSync(join(tmpdir(), 'pgmuster-store-'));
  onTestFinished(() => rmSync(root, { recursive: true, force: true }));
  return new DirectoryStore(root);
}

/** A directory as a worker thread reaches a bucket: through a port. */
function portStore() {
  const [store, { port1, port2 }] = [directoryStore(), new MessageChannel()];
  const service = serveStore(store, port1);
  onTestFinished(() => service[Symbol.asyncDispose]());
  return new PortStore(store.location, port2);
}

const bytes = (text: string) => Buffer.from(text);

describe.each([
  ['a directory', async () => directoryStore(), false],
  ["a worker thread's port", async () => portStore(), false],
  ['an S3 emulator', async () => (await s3Store()).store, false],
  ...REAL_STORES.map(({ name, start, isLacking }) => [
    name,
    async () => storeIn(await start(await testSandbox())),
    isLacking,
  ]),
])('the contract, on %s', (_, open, isLacking) => {
  beforeEach(({ skip }) => skip(isLacking));
  storeContract(open);
});

it('does not call anything absent, or make the directory anew, when the directory has gone', async () => {
  const store = directoryStore();
  const { path } = store.location;
  renameSync(path, `${path}.away`);
  onTestFinished(() => renameSync(`${path}.away`, path));

  for (const call of [
    () => store.get('a'),
    () => store.list('a/'),
    () => store.put('a/b', bytes('')),
  ]) {
    await expect(call()).rejects.toMatchObject({ code: 'REPOSITORY_NOT_FOUND' });
  }
});

it('discards only old unfinished writes', async () => {
  const store = directoryStore();
  await using _writer = await store.openWriter('p/open');
  const count = () => readdirSync(join(store.location.path, 'p')).length;

  await store.discardUnfinished('p/', Date.now() - 60_000);
  expect(count()).toBe(1);
  await store.discardUnfinished('p/', Date.now() + 60_000);
  expect(count()).toBe(0);
});
