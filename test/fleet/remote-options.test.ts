import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { flipByte } from '../support/faults.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { Site, createTable, insertRows } from '../support/site.js';

it("takes pg_rman's options from the agent file and the request, and shows bad pages", async () => {
  const site = await Site.create({ initdb: ['--data-checksums'] });
  const { cluster, sandbox } = site;
  await site.sql(createTable('t', 10), createTable('rotten', 10), 'VACUUM FREEZE', 'CHECKPOINT');
  const file = await cluster.value(`SELECT pg_relation_filepath('rotten')`);
  flipByte(join(cluster.pgdata, file));
  const logs = join(cluster.pgdata, 'log');
  mkdirSync(logs);
  for (const name of ['a.log', 'b.log']) writeFileSync(join(logs, name), 'line\n');

  const fleet = await startFleet(sandbox, 'PostgreSQL');
  const primaryConninfo = `host=127.0.0.1 port=${cluster.port} user=postgres`;
  await fleet.startAgent(
    'db-1',
    agentFile(site, 'shop', {
      keepArclogFiles: 1,
      keepSrvlogFiles: 1,
      fullBackupOnError: true,
      primaryConninfo,
    }),
  );

  await fleet.run('shop/backups', {
    mode: 'incremental',
    withServerlog: true,
    compressData: false,
  });
  expect(await fleet.get('/v1/clusters/shop/backups')).toMatchObject({
    items: [
      {
        mode: 'full',
        status: 'OK',
        compressed: false,
        readLogBytes: 10,
        damage: { count: 1, pages: [{ file, block: 0 }] },
      },
    ],
  });
  expect(readdirSync(logs)).toEqual(['b.log']);
  expect(readdirSync(cluster.arclogPath).filter((name) => name.length === 24)).toHaveLength(1);

  const pgdata = sandbox.path('restores', 'standby');
  const { result } = await fleet.run('shop/restores', {
    pgdata,
    standby: true,
    hardCopy: true,
    start: true,
  });
  expect(result).toMatchObject({
    server: { state: 'standby' },
    plan: {
      warnings: [expect.stringContaining(file), expect.stringContaining('CREATE TABLESPACE')],
    },
  });

  const standby = new Cluster(cluster.pgBin, pgdata, result['server'].port, '', '');
  await site.sql(insertRows('t', 11, 11));
  await standby.waitUntil('(SELECT count(*) = 11 FROM t)');
  expect(await standby.value('SHOW restore_command')).toMatch(/^cp /);
});
