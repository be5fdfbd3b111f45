import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { recover, rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

it.skipIf(lacksDebian())(
  'protects a Debian cluster with only a role',
  { timeout: 200_000 },
  async () => {
    const host = await Host.withShop();
    await host.sandbox.directory('backups');
    host.names.set('db.example.com', '127.0.0.1');
    const page = new Reader(host, 'docs/remote.md');

    await page.follow('Let it in');
    writeFileSync(
      host.real('/etc/postgresql/15/main/pg_hba.conf'),
      `local all postgres trust
     host all postgres all trust
     host replication backup 127.0.0.1/32 scram-sha-256\n`,
    );
    await host.sql('SELECT pg_reload_conf()');
    await page.follow('Make the repository');
    await page.follow('Start the stream');
    await page.follow('Take backups');
    await host.takeOrders(100);
    await page.follow('See that all is well');
    await page.follow('Restore');
    page.finish();

    const [pgdata, log] = [host.real('/srv/restored'), host.real('/srv/restored.log')];
    const restored = new Cluster(host.cluster.pgBin, pgdata, await reservePort(), log, '');
    await restored.configure({ unix_socket_directories: '' });
    writeFileSync(join(pgdata, 'pg_hba.conf'), 'host all postgres all trust\n');
    await recover(restored);
    expect(await rowsOf(restored, 'orders', 'shop')).toBe(
      await rowsOf(host.cluster, 'orders', 'shop'),
    );
  },
);
