import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';

import { expect, inject, it, onTestFinished } from 'vitest';

import { BUCKET, KMS_KEY, startMinio } from '../../sandbox/real-stores.js';
import { REAL_STORES, pushAsTold } from '../support/s3.js';
import { Site, createTable, insertRows, recover, rowsOf, testSandbox } from '../support/site.js';

const { minio } = inject('parts');

/** A proxy that tunnels to one port only. */
async function proxyTo(port: number) {
  const proxy = Object.assign(createServer(), { tunnels: 0 });
  proxy.on('connect', (_, client) => {
    proxy.tunnels++;
    client.write('HTTP/1.1 200 OK\r\n\r\n');
    pipeline(client, connect(port, '127.0.0.1'), client, () => {});
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void proxy.close());
  return Object.assign(proxy, { url: `http://127.0.0.1:${proxy.address().port}` });
}

it.for(REAL_STORES)('makes a round trip through $name', async ({ start, isLacking }, { skip }) => {
  skip(isLacking);
  const sandbox = await testSandbox();
  const store = await start(sandbox);
  const site = await Site.create({ sandbox, repository: store.address('shop'), env: store.env });
  await pushAsTold(site);
  await site.sql(createTable('t', 2000));
  const noise = randomBytes(20_000_000);
  writeFileSync(join(site.cluster.pgdata, 'noise'), noise);
  await site.backUp('full');
  await site.sql(insertRows('t', 2001, 3000));
  await site.backUp('incremental');
  await site.json('combine');
  await site.json('validate');
  await site.json('expire', '--keep-data-generations=1');
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK']);

  // A backlog, which is sent side by side.
  await site.sql(insertRows('t', 3001, 100_000));
  const expected = await rowsOf(site.cluster, 't');
  await site.archiveWal();
  await site.json('validate', '--recheck');
  await site.destroy();
  const copy = await site.restoreCopy();
  expect(await rowsOf(copy, 't')).toBe(expected);
  expect(readFileSync(join(copy.pgdata, 'noise')).equals(noise)).toBe(true);
});

it.skipIf(!minio)(
  'takes a proxy, a private authority, a KMS key and a storage class as far as the server',
  async () => {
    const sandbox = await testSandbox();
    const store = await startMinio(sandbox, minio!);
    const proxy = await proxyTo(store.port);
    const site = await Site.create({
      sandbox,
      repository: `${store.address('shop')}&kmsKey=${KMS_KEY}&storageClass=REDUCED_REDUNDANCY`,
      env: { ...store.env, HTTPS_PROXY: proxy.url },
    });
    const push = await pushAsTold(site);
    await site.sql(createTable('t', 2000));
    writeFileSync(join(site.cluster.pgdata, 'noise'), randomBytes(10_000_000));
    await site.backUp('full');

    let { tunnels } = proxy;
    await site.sql(insertRows('t', 2001, 20_000));
    await site.archiveWal();
    expect(proxy.tunnels).toBeGreaterThan(tunnels);

    const { Contents } = await store.client.listObjectsV2({ Bucket: BUCKET, Prefix: 'shop/' });
    expect(Contents!.length).toBeGreaterThan(10);
    for (const { Key, Size } of Contents!) {
      const head = await store.client.headObject({ Bucket: BUCKET, Key });
      expect([Key, head.SSEKMSKeyId, head.StorageClass]).toEqual([
        Key,
        expect.stringContaining(KMS_KEY),
        Size! >= 128 * 1024 ? 'REDUCED_REDUNDANCY' : undefined,
      ]);
    }

    const copy = await site.restoreFiles();
    const recovery = readFileSync(join(copy.pgdata, 'pg_rman_recovery.conf'), 'utf8');
    expect(push + recovery).not.toContain('not-a-real-secret');
    expect(await rowsOf(await recover(copy), 't')).toBe(await rowsOf(site.cluster, 't'));

    await site.cluster.stop('immediate');
    await copy.stop('immediate');
    ({ tunnels } = proxy);
    await site.start(['show'], { NO_PROXY: '127.0.0.1' }).succeeded();
    expect(proxy.tunnels).toBe(tunnels);
  },
);

it.skipIf(!minio)(
  'fails at once on what will not pass, though it would wait out an outage',
  async () => {
    const sandbox = await testSandbox();
    const store = await startMinio(sandbox, minio!);
    const address = store.address('shop');
    const site = await Site.create({ sandbox, repository: address, env: store.env });
    const backup = (at: string) => ['backup', '-b', 'full', '-B', at, '--storage-timeout=1h'];

    const wrongKey = { AWS_ACCESS_KEY_ID: 'operator', AWS_SECRET_ACCESS_KEY: 'hunter2' };
    expect(await site.refuses(backup(address), 'PERMISSION_DENIED', 10, wrongKey)).not.toContain(
      'hunter2',
    );
    expect(
      await site.refuses(backup(address.replace(/&caFile.*/, '')), 'INVALID_SETTINGS', 12),
    ).toContain('caFile');
    expect(await site.refuses(backup(`${address}.gone`), 'INVALID_SETTINGS', 12)).toContain(
      'caFile',
    );
    expect(await site.refuses(backup(`${address}&kmsKey=other`), 'INVALID_SETTINGS', 12)).toContain(
      'kmsKey',
    );
    expect(
      await site.refuses(
        ['init', '-B', `${store.address('new')}&storageClass=CHEAP`],
        'INVALID_SETTINGS',
        12,
      ),
    ).toContain('storageClass');
  },
);
