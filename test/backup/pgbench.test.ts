import { rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { agentFile, lacks, startFleet } from '../support/fleet.js';
import { Site, amcheck, rowsOf } from '../support/site.js';

const { debianBin } = inject('parts');
const TABLES = ['accounts', 'branches', 'tellers', 'history'].map((name) => `pgbench_${name}`);

it.skipIf(lacks('Redis') || !debianBin)(
  'brings a destroyed pgbench cluster back through the API, from backups taken under load',
  async () => {
    const site = await Site.create({
      initdb: ['--wal-segsize=16', '--data-checksums'],
      settings: { autovacuum: 'on', autovacuum_naptime: '1s', bgwriter_lru_maxpages: '100' },
    });
    const { cluster, sandbox } = site;
    const pgbench = (...args: string[]) =>
      sandbox.use(
        new Child(join(debianBin!, 'pgbench'), [...cluster.connectionArgs, ...args, 'postgres']),
      );
    await pgbench('-i', '-s', '5').succeeded();

    const fleet = await startFleet(sandbox, 'Redis');
    await fleet.startAgent('db-1', agentFile(site, 'bank'));
    const transactions = async () =>
      Number(await cluster.value('SELECT count(*) FROM pgbench_history'));

    const load = pgbench('-c', '3', '-R', '500', '-T', '600');
    await cluster.waitUntil('EXISTS (TABLE pgbench_history)');
    for (const mode of ['full', 'incremental', 'incremental', 'archive']) {
      const before = await transactions();
      await fleet.run('bank/backups', { mode });
      expect(await transactions()).toBeGreaterThan(before);
    }

    // What was committed after the ARCH survives in the archive directory alone.
    await load.kill();
    await cluster.waitUntil(
      `NOT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = 'pgbench')`,
    );
    const expected = await Promise.all(TABLES.map((table) => rowsOf(cluster, table)));
    await site.archiveWal();
    await cluster.stop('immediate');
    rmSync(cluster.pgdata, { recursive: true });

    const { result } = await fleet.run('bank/restores', { confirm: 'bank', start: true });
    expect(result['plan'].chain.map(({ mode }) => mode)).toEqual([
      'full',
      'incremental',
      'incremental',
    ]);
    expect(await Promise.all(TABLES.map((table) => rowsOf(cluster, table)))).toEqual(expected);
    expect(await amcheck(cluster)).toBeGreaterThan(100);
  },
);
