import { appendFileSync, readFileSync } from 'node:fs';

import { expect, inject, it } from 'vitest';

import { lockingMinio, ravage } from '../support/mirror.js';
import { rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

/** What the guide's two "mc" commands make. */
async function makeBuckets(host: Host) {
  const minio = await lockingMinio(host.sandbox);
  await minio.client.createBucket({ Bucket: 'vault-2', ObjectLockEnabledForBucket: true });
  const rule = {
    ID: 'old versions',
    Status: 'Enabled',
    Filter: { Prefix: '' },
    NoncurrentVersionExpiration: { NoncurrentDays: 1 },
    Expiration: { ExpiredObjectDeleteMarker: true },
  } as const;
  for (const Bucket of ['vault', 'vault-2']) {
    const LifecycleConfiguration = { Rules: [rule] };
    await minio.client.putBucketLifecycleConfiguration({ Bucket, LifecycleConfiguration });
  }

  const credentials = minio.env.AWS_SHARED_CREDENTIALS_FILE;
  appendFileSync(credentials, readFileSync(credentials, 'utf8').replace('default', 'new'));
  Object.assign(host.env, minio.env);
  host.names.set('s3://vault/main', minio.address('main', 'vault'));
  host.names.set(
    's3://vault-2/main?profile=new',
    `${minio.address('main', 'vault-2')}&profile=new`,
  );
  // The page's address needs no quotes, and this one does.
  host.names.set('BACKUP_PATH=s3://vault/main', `BACKUP_PATH='${minio.address('main', 'vault')}'`);
  return minio;
}

it.skipIf(lacksDebian() || !inject('parts').minio)(
  'the guide locks a repository, and gets the rows back after an attack',
  { timeout: 400_000 },
  async () => {
    const host = await Host.withShop();
    const guide = new Reader(host, 'docs/attacked.md');
    const orders = () => rowsOf(host.cluster, 'orders', 'shop');
    const minio = await makeBuckets(host);

    await guide.follow('Lock the repository beforehand');
    await host.run('pg_ctlcluster 15 main restart && pgmuster backup -b full && pgmuster validate');
    await host.takeOrders(8210);
    await host.archiveWal();
    const rows = await orders();
    guide.values.set('2026-03-03T22:00:00Z', new Date().toISOString());

    await host.sql('DELETE FROM orders');
    await host.archiveWal();
    await ravage(minio);
    // Left as rubbish in some runs, this file would add a warning to what the page shows.
    await minio.client.deleteObject({ Bucket: 'vault', Key: 'main/pg_rman.ini' });

    await guide.follow('Stop the damage');
    await guide.follow('Choose a moment');
    await guide.follow('Restore');
    await guide.follow('Move to a new bucket', /^pgmuster backup/);
    await host.cluster.waitUntil('NOT pg_is_in_recovery()');
    expect(await orders()).toBe(rows);
    await guide.follow('Move to a new bucket');
    expect(await host.cluster.value('SHOW archive_command')).toContain('s3://vault-2/main');
    guide.finish();
  },
);
