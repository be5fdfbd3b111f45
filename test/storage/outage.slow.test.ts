import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { s3Error, type S3Call, type S3Server } from '../../sandbox/s3.js';
import { waitFor } from '../../sandbox/wait.js';
import { bucketSite, sometimes } from '../support/s3.js';
import {
  createTable,
  expectError,
  recover,
  rowsOf,
  testSandbox,
  type Site,
} from '../support/site.js';

const isPack = ({ key }: Omit<S3Call, 'body'>) => key.endsWith('.pack');

/** From the first call that matches, the store refuses and resets, until the command says that it waits. */
async function throughOutage(
  server: S3Server,
  site: Site,
  args: string[],
  begins,
  { lasts = 0, env = {} } = {},
) {
  const command = site.start(args, env);
  let [since, count] = [0, 0];
  server.fault = (call, pass) => {
    since ||= begins(call) ? Date.now() : 0;
    const isOver = /waiting for the repository/.test(command.stderr) && Date.now() > since + lasts;
    if (!since || isOver) return pass(call);
    return count++ % 2 ? s3Error(503, 'ServiceUnavailable') : { status: 200, cutAfter: 0 };
  };
  await command.succeeded();
  expect(command.stderr).toMatch(/waiting for the repository, for up to 1[45]/);
  server.fault = undefined;
}

it('takes a backup, validates, restores and fetches WAL through outages, one longer than a lease', async () => {
  const { server, site } = await bucketSite();
  await site.sql(createTable('t', 5000));
  const env = { PGMUSTER_LEASE_SECONDS: '10' };
  await throughOutage(server, site, ['backup', '-b', 'full'], isPack, { lasts: 15_000, env });
  await throughOutage(server, site, ['validate'], isPack);
  expect(await site.statuses()).toEqual(['OK']);

  const copy = await site.beside();
  const restore = ['restore', '-D', copy.pgdata, '--recovery-target-action=promote'];
  await throughOutage(server, site, restore, isPack);
  await copy.configure({ archive_mode: 'off' });
  expect(await rowsOf(await recover(copy), 't')).toBe(await rowsOf(site.cluster, 't'));

  const name = (await server.keys()).findLast((key) => /wal.*[0-9A-F]{24}$/.test(key))!.slice(-24);
  const path = site.sandbox.path('fetched');
  await throughOutage(server, site, ['archive-get', name, path], () => true);
  expect(readFileSync(path).equals(readFileSync(join(site.cluster.arclogPath, name)))).toBe(true);

  // A recovery must not take an outage for the end of WAL.
  server.fault = () => s3Error(503, 'ServiceUnavailable');
  const given = await site.run('archive-get', name, path, '--storage-timeout=1s');
  expectError(given, 'STORAGE_UNAVAILABLE', 126);
});

it('gets past bodies that stall', async () => {
  const { server, site } = await bucketSite();
  await site.json('backup', '-b', 'full');
  // The second stall is that of the request that is tried beside the first.
  const stall = async (call, pass) => ({ ...(await pass(call)), stallAfter: 10 });
  const fault = (server.fault = sometimes(({ key }) => key.endsWith('/manifest'), stall, 2));
  await site.json('validate');
  expect([fault.left, await site.statuses()]).toEqual([0, ['OK']]);
});

it('does not let a command that only looks ask a frozen store again and again', async () => {
  const { server, site } = await bucketSite();
  server.fault = () => new Promise(() => {});
  const before = server.calls.length;
  await site.refuses(['show'], 'STORAGE_UNAVAILABLE', 10);
  expect(server.calls.length - before).toBeLessThanOrEqual(2);
});

it.each(['plain', 'encrypted'])(
  'resumes a killed backup in a bucket that is %s, and stores again what has changed or has no note',
  async (kind) => {
    const sandbox = await testSandbox();
    const secret = { init: ['--encrypt'], env: { PGMUSTER_PASSPHRASE: 'correct horse' } };
    const { server, site } = await bucketSite({ sandbox, ...(kind === 'encrypted' && secret) });
    await site.sql(createTable('t', 20_000));
    const [path, noise] = [join(site.cluster.pgdata, 'noise'), randomBytes(100_000_000)];
    writeFileSync(path, noise);

    const killed = site.start(['backup', '-b', 'full']);
    const stored = async (end: string) => (await server.keys()).filter((key) => key.endsWith(end));
    server.fault = (call, pass) =>
      call.key.endsWith('/manifest') ? new Promise(() => {}) : pass(call);
    await waitFor('the manifest', () => server.calls.some(({ key }) => key.endsWith('/manifest')));
    await waitFor('notes', async () => (await stored('.note')).length >= 3, 30_000);
    await killed.kill();

    // Neither a file's size nor a page's LSN gives this change away.
    randomBytes(100).copy(noise, 1_000_000);
    randomBytes(100).copy(noise, 70_000_000);
    writeFileSync(path, noise);
    await site.sql(`UPDATE t SET note = 'changed' WHERE id % 100 = 0`);
    await server.direct('PUT', (await stored('.note'))[0], Buffer.from('rotten'));

    let sent = 0;
    server.fault = (call, pass) => ((sent += call.body.length), pass(call));
    const { stderr } = await site.run('backup', '-b', 'full');
    expect(stderr).toMatch(/resumed an interrupted backup/);
    expect(sent).toBeLessThan(50_000_000);
    await site.json('validate');
    expect([await site.statuses(), await stored('.note')]).toEqual([['OK'], []]);

    await site.backUp('incremental');
    const copy = await site.restoreCopy();
    expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
    expect(readFileSync(join(copy.pgdata, 'noise')).equals(noise)).toBe(true);
  },
);
