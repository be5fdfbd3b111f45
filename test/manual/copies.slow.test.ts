import { expect, it } from 'vitest';
import { parse } from 'yaml';

import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

it.skipIf(lacksDebian())("the guide makes a masked copy of Debian's cluster", async () => {
  const host = await Host.protected();
  const guide = new Reader(host, 'docs/copies.md');
  const { pgdata, pgBin } = host.cluster;
  await host.takeOrders(5);
  await host.archiveWal();

  const port = await reservePort();
  const { copies } = parse(host.real(guide.file('Name the copy', 'yaml'))).clusters.orders;
  copies.staging.port = port;
  const fleet = await Fleet.start(host.sandbox);
  const backupPath = host.real('/backups/main');
  await fleet.startAgent('db-1', { clusters: { orders: { backupPath, pgdata, pgBin, copies } } });
  Object.assign(host.env, { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token });

  await guide.follow('Refresh it');
  const facts = `SELECT (SELECT count(*) FROM orders) || ' ' || max(name) FROM customers`;
  expect(await new Cluster(pgBin, '', port, '', '').value(facts, 'shop')).toBe('40005 anonymous');
  expect(await host.cluster.value(facts, 'shop')).toBe('40005 customer 999');
  guide.finish();
});
