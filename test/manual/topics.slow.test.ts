import { rmSync } from 'node:fs';

import { expect, inject, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

it.skipIf(lacksDebian())(
  'the topic pages show what their commands print',
  { timeout: 400_000 },
  async () => {
    const host = await Host.protected();
    const backups = new Reader(host, 'docs/backups.md');
    const cli = new Reader(host, 'docs/cli.md');
    const mirrors = new Reader(host, 'docs/mirrors.md');
    const monitoring = new Reader(host, 'docs/monitoring.md');
    const retention = new Reader(host, 'docs/retention.md');
    const streaming = new Reader(host, 'docs/streaming.md');
    await host.takeOrders(8210);
    const rows = await rowsOf(host.cluster, 'orders', 'shop');

    await backups.follow('Statuses');
    await backups.follow('Combining a chain');
    await retention.follow('Retention');
    const firstFull = '2026-03-04 02:00:00';
    retention.values.set(firstFull, backups.values.get(firstFull)!);
    await retention.follow('Keep one backup longer');
    await cli.follow('An option of another command');
    await cli.follow('Output and errors');

    // What is written out has been through the mirror, and back.
    await host.run('mkdir -p /mnt/far/pg');
    await mirrors.follow('Mirrors');
    rmSync(host.real('/backups/main'), { recursive: true });
    await mirrors.follow('The repository is lost');
    await backups.follow('A plain data directory');
    const [pgdata, log] = [host.real('/srv/plain'), host.real('/srv/plain.log')];
    const plain = new Cluster(inject('parts').debianBin!, pgdata, await reservePort(), log, '');
    await plain.start();
    expect(await rowsOf(plain, 'orders', 'shop')).toBe(rows);

    monitoring.values.set('6h', '1s');
    await monitoring.follow('One repository');

    await streaming.follow('Streaming WAL');
    await host.cluster.waitUntil(
      '(SELECT flush_lsn = pg_current_wal_flush_lsn() FROM pg_stat_replication)',
    );
    await streaming.follow('How much is at risk');
    await streaming.interrupt();
    await host.cluster.waitUntil('NOT (SELECT active FROM pg_replication_slots)');
    await streaming.follow('Turn it off');
    expect(await host.cluster.sql('TABLE pg_replication_slots')).toEqual([]);

    // The rest of that page installs packages.
    await host.run('mv /backups/main /backups/old && pgmuster init --format 1');
    await new Reader(host, 'docs/upgrading.md').follow('4. Repositories');

    for (const page of [backups, cli, mirrors, monitoring, retention, streaming]) page.finish();
  },
);
