import {
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { mapConcurrently } from '#common/concurrency';
import { DAY, sum } from '#common/units';
import { Repository } from '#repository/repository';
import { locationAt, openStore } from '#storage/open-store';

import { s3Error } from '../../sandbox/s3.js';
import { filesUnder, flipByte } from '../support/faults.js';
import { bucketSite, storeIn } from '../support/s3.js';
import { Site, createTable, insertRows } from '../support/site.js';

function onDisk(...path: string[]) {
  const folder = join(...path);
  return existsSync(folder) ? sum(filesUnder(folder), (file) => statSync(file).size) : 0;
}

/** Adds backups of earlier days, each with a record and two objects. */
async function age(address: string, count: number) {
  const { records, store } = await Repository.open(openStore(locationAt(address)), undefined);
  await mapConcurrently([...Array.from({ length: count }).keys()], 8, async (days) => {
    const startedAt = Date.now() - (days + 1) * DAY;
    const fields = { compressed: true, status: 'ERROR', startedAt, endedAt: startedAt } as const;
    const { id } = await records.begin({ mode: 'full', ...fields });
    await store.put(`backups/${id}/0.pack`, Buffer.alloc(100 + days));
    await store.put(`backups/${id}/manifest`, Buffer.alloc(10));
  });
  await records.load();
  records.touch();
  await records.saveCache();
}

it('gives the bytes that are on disk, by backup, day and mirror, also after retention', async () => {
  const site = await Site.create({ init: ['--encrypt'], env: { PGMUSTER_PASSPHRASE: 'one' } });
  const { repository } = site;
  const matchesDisk = async () => {
    const usage = await site.json('usage');
    expect(usage).toMatchObject({
      totalBytes: onDisk(repository),
      backupBytes: onDisk(repository, 'backups'),
      walBytes: onDisk(repository, 'wal'),
    });
    for (const { id, bytes } of usage.backups) {
      expect(bytes).toBe(onDisk(repository, 'backups', id));
    }
    expect(sum(usage.days, (day) => day.backupBytes + day.walBytes)).toBe(
      usage.backupBytes + usage.walBytes,
    );
    return usage;
  };
  expect(await matchesDisk()).toMatchObject({ backups: [], days: [] });

  await site.sql(createTable('t', 20_000));
  await site.backUp('full');
  await site.sql(insertRows('t', 20_001, 40_000));
  const segment = site.storedSegment(await site.archiveWal());
  await site.backUp('incremental');
  utimesSync(segment, new Date('2026-03-04T23:59Z'), new Date('2026-03-04T23:59Z'));
  const before = await matchesDisk();
  expect(before.backups.map(({ mode }) => mode)).toEqual(['incremental', 'full']);
  const old = { day: '2026-03-04', backupBytes: 0, walBytes: statSync(segment).size };
  expect(before.days[0]).toEqual(old);
  expect((await site.json('usage', '--since', '2d')).days).toEqual(before.days.slice(1));

  // The sizes of a mirror with a key of its own need no passphrase of that.
  const mirror = site.sandbox.path('vault');
  await site.start(['mirror', mirror], { PGMUSTER_NEW_PASSPHRASE: 'two' }).succeeded();
  expect(await site.json('usage', '--mirror', mirror)).toMatchObject({
    totalBytes: onDisk(repository),
    mirrorBytes: onDisk(mirror),
    mirrors: [{ address: mirror, walBytes: onDisk(mirror, 'wal') }],
  });
  const nowhere = site.sandbox.path('nowhere');
  await site.refuses(['usage', '--mirror', nowhere], 'REPOSITORY_NOT_FOUND', 22);
  expect(existsSync(nowhere)).toBe(false);

  await site.backUp('full');
  await site.json('expire', '--keep-data-generations', '1');
  const after = await matchesDisk();
  expect(after.backups).toHaveLength(1);
  expect(after.walBytes).toBeLessThan(before.walBytes);

  // The index is written only for many folders, and says nothing to whoever lacks the key.
  const index = join(repository, 'sizes');
  expect(existsSync(index)).toBe(false);
  for (let i = 0; i < 10; i++) mkdirSync(join(repository, 'backups', `stray-${i}`));
  await matchesDisk();
  expect(readFileSync(index, 'latin1')).not.toContain('"name":"sizes"');
});

it('trusts no damaged index, and has --recheck notice what was removed by hand', async () => {
  const site = await Site.create();
  const { repository } = site;
  await age(repository, 12);
  const total = async (...args: string[]) => (await site.json('usage', ...args)).totalBytes;
  expect(await total()).toBe(onDisk(repository));

  const index = join(repository, 'sizes');
  for (const damage of [
    () => flipByte(index),
    () => writeFileSync(index, ''),
    () => rmSync(index),
  ]) {
    damage();
    expect(await total()).toBe(onDisk(repository));
  }

  rmSync(filesUnder(join(repository, 'backups')).find((file) => file.endsWith('.pack'))!);
  expect(await total()).toBeGreaterThan(onDisk(repository));
  expect(await total('--recheck')).toBe(onDisk(repository));
  expect(await total()).toBe(onDisk(repository));
});

it('asks a bucket with 200 backups no more than one with 10, and needs no right to write', async () => {
  const { server, site } = await bucketSite();
  const store = openStore(locationAt((storeIn(server), site.repository)));
  await site.backUp('full');
  const costs = [];
  for (const count of [10, 190]) {
    await age(site.repository, count);
    await site.json('usage');
    await age(site.repository, 1);
    const before = server.calls.length;
    const { backups } = await site.json('usage');
    costs.push({ backups: backups.length, requests: server.calls.length - before });
  }
  expect(costs).toEqual([
    { backups: 12, requests: costs[0].requests },
    { backups: 203, requests: costs[0].requests },
  ]);
  expect(costs[0].requests).toBeLessThanOrEqual(25);

  await store.delete(['sizes']);
  const keys = (await server.keys()).map((key) => key.slice('shop/'.length));
  const sizes = await mapConcurrently(keys, 8, async (key) => (await store.stat(key))!.size);
  server.fault = (call, pass) =>
    call.method === 'PUT' ? Promise.resolve(s3Error(403, 'AccessDenied')) : pass(call);
  const { stdout, stderr } = await site.run('usage', '--json');
  expect(stderr).toContain('the sizes are not kept for the next run');
  expect(JSON.parse(stdout).totalBytes).toBe(sum(sizes, Number));
  expect(JSON.parse(stdout).days.at(-1).walBytes).toBeGreaterThan(0);
});
