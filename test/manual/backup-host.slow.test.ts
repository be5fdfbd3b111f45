import { writeFileSync } from 'node:fs';

import { expect, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import { runningPostmaster } from '#postgres/server/postmaster';

import { waitFor } from '../../sandbox/wait.js';
import { lacks, startFleet } from '../support/fleet.js';
import { rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

it.skipIf(lacksDebian() || lacks('Redis'))(
  'the guide protects a cluster from a backup host, and replaces it',
  { timeout: 400_000 },
  async () => {
    const host = await Host.withShop();
    const { cluster, sandbox } = host;
    const fleet = await startFleet(sandbox, 'Redis');
    const guide = new Reader(host, 'docs/backup-host.md');
    Object.assign(host.env, { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token });
    host.names
      .set('https://backups.internal:7432', fleet.url)
      .set('db-1.internal:5432', `127.0.0.1:${cluster.port}`)
      .set('db-1.internal', '127.0.0.1')
      .set('10.0.0.9/32', '127.0.0.1/32')
      .set('host "10.0.0.9"', 'host "127.0.0.1"')
      .set('/usr/lib/postgresql/15/bin', cluster.pgBin)
      .set(
        'systemctl reload pgmuster-agent',
        `kill -HUP $(pgrep -f '[a]gent --config ${host.real('/etc/pgmuster')}')
         until grep -qs 'read its file again' ${sandbox.path('shells')}/output-*; do sleep 0.1; done`,
      );
    const streams = () =>
      waitFor('the stream', async () => {
        const end = await cluster.value('SELECT pg_current_wal_flush_lsn()');
        await cluster.waitUntil(
          `EXISTS (SELECT FROM pg_replication_slots WHERE restart_lsn >= '${end}')`,
        );
        const { items } = await fleet.get<{ items: ClusterDto[] }>('/v1/clusters');
        return items[0]?.archiver?.stream?.state === 'streaming';
      });
    // Over the network, only the test itself gets in by more than the guide's lines.
    const hba = host.real('/etc/postgresql/15/main/pg_hba.conf');
    writeFileSync(hba, 'local all all trust\nhost all postgres 127.0.0.1/32 trust\n');

    await guide.follow('Let the backup host in');
    await cluster.sql(`ALTER ROLE pgmuster PASSWORD 'typed-at-the-prompt'`);
    await host.run('export PGPASSWORD=typed-at-the-prompt', { asRoot: true });
    await guide.follow('Add the cluster');
    await host.run('unset PGPASSWORD', { asRoot: true });
    await streams();
    await guide.follow('Back it up, and prove it');

    await host.takeOrders(500);
    const good = await rowsOf(cluster, 'orders', 'shop');
    await host.sql('DELETE FROM orders WHERE id % 2 = 0');
    await streams();
    await guide.follow('Undo an accident');
    expect(await rowsOf(cluster, 'orders', 'shop')).toEqual(good);

    await streams();
    await guide.follow('Restore a copy');
    const { port, hosts } = (await runningPostmaster(host.real('/srv/restores/look')))!;
    expect(
      await host.run(`psql -h ${hosts[0]} -p ${port} -Atc 'SELECT count(*) FROM orders' shop`),
    ).toBe('40500\n');

    await guide.follow('Replace the cluster');
    expect(await rowsOf(cluster, 'orders', 'shop')).toEqual(good);
    await streams();
    guide.finish();
  },
);
