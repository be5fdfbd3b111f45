import { expect, it, onTestFinished, vi } from 'vitest';

import { mapConcurrently } from '#common/concurrency';
import { MIB } from '#common/units';
import { segmentName } from '#postgres/wal/wal-name';
import { Repository } from '#repository/repository';
import { writeWalFindings } from '#repository/wal/wal-findings';
import { WalNames, archivedKey } from '#repository/wal/wal-names';
import { locationAt, openStore } from '#storage/open-store';
import { RemoteStore } from '#storage/remote/remote-store';

import { CatalogWatch } from '../../apps/agent/src/catalog-watch.js';
import type { S3Server } from '../../sandbox/s3.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { bucketSite, pushAsTold, storeIn } from '../support/s3.js';
import { createTable, insertRows, recover, rowsOf, type Site } from '../support/site.js';

const SUMMARY = 'shop/catalog/summary';

async function callsOf(server: S3Server, work: () => Promise<unknown>) {
  const before = server.calls.length;
  await work();
  return server.calls.slice(before);
}

/** Adds the records of backups that have been deleted since. */
async function age(server: S3Server, count: number) {
  storeIn(server);
  const { records } = await Repository.open(
    openStore(locationAt(server.address('shop'))),
    undefined,
  );
  await mapConcurrently([...Array.from({ length: count }).keys()], 8, (hours) => {
    const startedAt = Date.now() - (hours + 1) * 3_600_000;
    return records.begin({
      mode: 'archive',
      compressed: true,
      status: 'DELETED',
      startedAt,
      endedAt: startedAt,
    });
  });
}

async function costs(server: S3Server, site: Site) {
  await site.backUp('full');
  const count = async (work) => (await callsOf(server, work)).length;
  return [
    await count(() => site.json('show')),
    await count(() => site.json('backup', '-b', 'incremental')),
    await count(() => site.json('validate')),
    await count(() => site.restoreFiles()),
  ];
}

it('asks hardly more of a bucket with 200 backups than of a new one, and trusts no summary', async () => {
  const { server, site } = await bucketSite();
  await site.sql(createTable('t', 100));
  const young = await costs(server, site);
  await age(server, 200);
  const aged = await costs(server, site);
  for (const [i, count] of aged.entries()) expect(count - young[i]).toBeLessThanOrEqual(15);

  // The old summary is also what a host leaves that does not know of summaries.
  const stale = (await server.direct('GET', SUMMARY)).body as Buffer;
  const [, , , oldest] = await site.json('show');
  await site.json('pin', oldest.id);
  await site.backUp('full');
  const expected = await site.json('show', '-a');
  const flipped = Buffer.from(stale);
  flipped[stale.length >> 1] ^= 1;
  for (const summary of [stale, flipped, stale.subarray(0, 100), Buffer.alloc(0), undefined]) {
    await server.direct(summary ? 'PUT' : 'DELETE', SUMMARY, summary);
    expect(await site.json('show', '-a')).toEqual(expected);
  }

  // Nor does a summary hide a record that has rotted.
  await site.backUp('archive');
  const record = (await server.keys()).findLast((key) => key.includes(`catalog/${oldest.id}`))!;
  await server.direct('PUT', record, Buffer.from('rotten'));
  expect((await site.json('show')).find(({ id }) => id === oldest.id).status).toBe('CORRUPT');
});

it('fetches each byte once for a restore and its recovery, and once for a validation workflow', async () => {
  const { server, site } = await bucketSite();
  await pushAsTold(site);
  await site.sql(createTable('t', 50_000));
  await site.backUp('full');
  await site.sql(insertRows('t', 50_001, 200_000));
  await site.archiveWal();

  const sizes = new Map<string, number>();
  let fetched = 0;
  server.fault = async (call, pass) => {
    const reply = await pass(call);
    if (call.method !== 'GET' || reply.status >= 300 || !/^shop.(wal|backups)\//.test(call.key)) {
      return reply;
    }
    sizes.set(call.key, (await server.direct('GET', call.key)).body!.length);
    fetched += reply.body!.length;
    return reply;
  };
  const timesOver = () => fetched / sizes.values().reduce((a, b) => a + b);
  expect(await rowsOf(await recover(await site.restoreFiles()), 't')).toBe(
    await rowsOf(site.cluster, 't'),
  );
  expect(sizes.size).toBeGreaterThan(20);
  expect(timesOver()).toBeLessThan(1.15);

  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  await fleet.startAgent('a', agentFile(site, 'shop', { arclogPath: undefined }), server.env);
  fetched = 0;
  sizes.clear();
  await fleet.run('shop/validations');
  expect(sizes.size).toBeGreaterThan(20);
  expect(timesOver()).toBeLessThan(1.15);
});

it('lets an idle agent look for changes with two short listings', async () => {
  const { server, site } = await bucketSite();
  await age(server, 50);
  await site.backUp('full');
  const settings = { backupPath: site.repository, pgdata: site.cluster.pgdata };
  const watch = new CatalogWatch({ name: 'shop', settings }, () => {});
  let seen = 0;
  const look = () => watch.read(({ backups }) => (seen = backups.length));
  await look();
  await look();
  expect((await callsOf(server, look)).map(({ query }) => query.has('start-after'))).toEqual([
    true,
    true,
  ]);

  await site.backUp('incremental');
  await look();
  expect(seen).toBe(52);
});

it('has an agent see within a minute what is taken from a bucket, and what that holds', async () => {
  const { server, site } = await bucketSite();
  await pushAsTold(site);
  const full = await site.backUp('full');
  await site.backUp('incremental');
  const segment = await site.archiveWal();
  await site.archiveWal();
  const store = openStore(locationAt((storeIn(server), site.repository)));

  const watch = new CatalogWatch(
    { name: 'shop', settings: { backupPath: site.repository } },
    () => {},
  );
  const now = performance.now.bind(performance);
  let skipped = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + skipped);
  onTestFinished(() => clock.mockRestore());
  const aMinuteLater = async () => {
    let seen;
    skipped += 60_000;
    await watch.read((state) => (seen = state));
    const { missing, lastBackupId } = seen.findings;
    return { missing, gaps: seen.timelines[0]?.gaps.length, hasBackup: lastBackupId !== null };
  };
  const whole = { missing: [], gaps: 0, hasBackup: true };
  expect(await aMinuteLater()).toEqual(whole);
  expect(await callsOf(server, aMinuteLater)).toHaveLength(8);

  await watch.measure();
  const keys = [...(await store.list('backups/')), ...(await store.list('wal/'))];
  const sizes = await Promise.all(keys.map(async (key) => (await store.get(key))!.length));
  expect(watch.storedBytes).toBe(sizes.reduce((a, b) => a + b));

  const pack = keys.find((key) => key.includes(full.id) && key.endsWith('.pack'))!;
  for (const [lost, expected] of [
    [[pack], { missing: [pack] }],
    [[archivedKey(segment)], { gaps: 1 }],
    [(await store.list('catalog/')).filter((key) => key.includes(full.id)), { hasBackup: false }],
  ] as const) {
    const objects = await Promise.all(lost.map((key) => store.get(key)));
    await store.delete(lost);
    expect(await aMinuteLater()).toMatchObject(expected);
    for (const [i, key] of lost.entries()) await store.put(key, objects[i]!);
    expect(await aMinuteLater()).toEqual(whole);
  }
});

it('lists only the ends of a long stretch of validated WAL, and sees what is taken from them', async () => {
  const nameOf = (number: number) => segmentName({ timeline: 1, number }, MIB);
  let names = Array.from({ length: 40_000 }, (_, i) => nameOf(i + 1));
  let listings = 0;
  const objects = new Map();
  const driver = {
    get: async (key) => objects.get(key),
    put: async (key, bytes) => objects.set(key, bytes),
    async *pages(_, after = '') {
      const keys = names.map(archivedKey).filter((key) => key > after);
      for (; keys.length > 0; listings++) yield keys.splice(0, 1000).map((key) => ({ key }));
    },
  };
  const store = new RemoteStore(driver, driver, undefined);
  const survey = () => new WalNames({ store, cipher: undefined }, MIB).survey();
  await writeWalFindings(
    { store, cipher: undefined },
    { read: { 1: [{ first: 1, last: 39_000 }] }, damaged: [] },
  );
  expect(await survey()).toEqual(names);
  expect(listings).toBeLessThan(5);

  for (const cut of [
    () => names.slice(20_000),
    () => names.slice(0, -2000),
    () => names.toSpliced(5, 1),
  ]) {
    names = cut();
    expect(await survey()).toEqual(names);
  }
});
