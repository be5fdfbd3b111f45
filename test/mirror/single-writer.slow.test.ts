// A mirror on an S3 store that has no conditional puts.
import { randomBytes } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import { startRclone } from '../../sandbox/real-stores.js';
import { S3Server } from '../../sandbox/s3.js';
import { plainStore } from '../../sandbox/s3-ways.js';
import { waitFor } from '../../sandbox/wait.js';
import { flipByte } from '../support/faults.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { Site, rowsOf, testSandbox } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

const { rclone } = inject('parts');
const LONG = { timeout: 300_000 };
const alone = (address: string) => `${address}&singleWriter=true`;

it.skipIf(!rclone)('keeps a mirror on rclone, and never a first repository', LONG, async () => {
  const sandbox = await testSandbox();
  const store = await startRclone(sandbox, rclone!);
  const env = { ...store.env, PGMUSTER_PASSPHRASE: 'open sesame, please' };
  const site = await Site.create({ sandbox, env, init: ['--encrypt'] });
  const mirror = through(site, alone(store.address('shop')));

  const refusal = await site.refuses(['mirror', store.address('shop')], 'UNSUPPORTED_STORAGE', 10);
  expect(refusal).toContain(`'${mirror.repository}'`);
  await mirror.refuses(['init'], 'UNSUPPORTED_STORAGE', 10);

  // A pack of several parts.
  const noise = randomBytes(10_000_000);
  await grow(site, 'full');
  writeFileSync(join(site.cluster.pgdata, 'noise'), noise);
  const [full] = await grow(site, 'full', 'incremental');
  const rows = await rowsOf(site.cluster, 't');

  expect((await site.json('mirror', mirror.repository)).backups).toHaveLength(3);
  expect((await site.json('mirror', mirror.repository)).bytes).toBe(0);

  const segment = join(site.cluster.pgdata, 'pg_wal', await site.archiveWal());
  for (const args of [['backup', '-b', 'full'], ['archive-push', segment], ['stream']]) {
    expect(await mirror.refuses(args, 'UNSUPPORTED_STORAGE', 10)).toContain('only be a mirror');
  }
  expect(await site.sql(`SELECT FROM pg_replication_slots WHERE slot_name = 'pgmuster'`)).toEqual(
    [],
  );

  await mirror.json('expire', '--keep-data-generations=1');
  await mirror.json('purge');
  await mirror.json('validate', '--recheck');
  expect(await mirror.statuses()).toEqual(['OK', 'OK']);

  // It stands in for a damaged pack, and mends it.
  flipByte(site.filesOf(full)[0][0]);
  expect(await restoredRows(site, '--mirror', mirror.repository)).toBe(rows);
  await site.json('validate', '--recheck', '--mirror', mirror.repository);

  await site.destroy();
  rmSync(site.repository, { recursive: true });
  const copy = await mirror.restoreCopy();
  expect(await rowsOf(copy, 't')).toBe(rows);
  expect(readFileSync(join(copy.pgdata, 'noise')).equals(noise)).toBe(true);
  await mirror.json('mirror', site.repository);
  expect(await site.statuses()).toEqual(['OK', 'OK']);
});

it('is fed by two agents, on a store that refuses what only Amazon has', LONG, async () => {
  const sandbox = await testSandbox();
  const server = await S3Server.start(sandbox);
  server.ways.push(plainStore);
  const site = await Site.create({ sandbox, env: server.env });
  await grow(site, 'full');
  expect(
    await site.refuses(['mirror', server.address('shop')], 'UNSUPPORTED_STORAGE', 10),
  ).toContain('singleWriter=true');

  const passphraseFile = sandbox.path('mirror.pass');
  writeFileSync(passphraseFile, 'a key of its own');
  const address = alone(server.address('shop'));
  const mirror = through(site, address, { PGMUSTER_PASSPHRASE: 'a key of its own' });
  const mirrors = { far: { address, passphraseFile, keepDataGenerations: 1 } };

  // Each would make the mirror with another key, so the first description waits for the second maker.
  const makers = new Set<string>();
  server.fault = async (call, pass) => {
    if (call.method === 'PUT' && call.key.includes('.probe-')) makers.add(call.key);
    if (call.method === 'PUT' && call.key === 'shop/repository.json') {
      await waitFor('both agents to begin the mirror', () => makers.size >= 2);
    }
    return pass(call);
  };
  const fleet = await startFleet(sandbox, 'PostgreSQL');
  const far = { clusters: { shop: { backupPath: site.repository, mirrors } } };
  await Promise.all([
    fleet.startAgent('db-1', agentFile(site, 'shop', { mirrors }), server.env),
    fleet.startAgent('far-1', far, server.env),
  ]);
  await waitFor('the WAL in the mirror', async () => {
    const cluster = await fleet.get<ClusterDto>('/v1/clusters/shop');
    return cluster.mirrors.some(({ caughtUpAt }) => caughtUpAt !== null);
  });

  await fleet.run('shop/mirrors');
  await grow(site, 'full');
  const stream = await startStream(site);
  await site.sql('DELETE FROM t WHERE id % 7 = 0');
  await streamed(site);
  await stream.kill('SIGTERM');
  await fleet.run('shop/mirrors', { agent: 'far-1' });
  expect(await mirror.statuses()).toEqual(['DELETED', 'OK']);
  expect(await restoredRows(mirror)).toBe(await rowsOf(site.cluster, 't'));

  const puts = server.calls.filter(({ method }) => method === 'PUT').map(({ key }) => key);
  expect(puts.filter((key) => key === 'shop/repository.json')).toHaveLength(1);
  const records = puts.filter((key) => /catalog\/.*\.json$/.test(key));
  expect(records).toEqual([...new Set(records)]);
});
