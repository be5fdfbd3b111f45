import { expect, inject, it, onTestFailed } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { waitFor } from '../../sandbox/wait.js';
import { backUpByHand, startFleet } from '../support/fleet.js';
import { pgUpgrade, upgradeBins } from '../support/pg-upgrade.js';
import { ROLE, RemoteSite } from '../support/remote.js';
import { createTable, insertRows, testSandbox } from '../support/site.js';

it.skipIf(!inject('parts').debianBin)(
  'a backup host follows a list of hosts through pg_upgrade, and back',
  async () => {
    const { oldBin, newBin } = upgradeBins();
    const sandbox = await testSandbox();
    const [fleet, old] = await Promise.all([
      startFleet(sandbox, 'PostgreSQL'),
      RemoteSite.create({ sandbox, pgBin: oldBin }),
    ]);
    const unused = await reservePort();
    const hosts = {
      host: '127.0.0.1,127.0.0.1',
      port: `${unused},${old.cluster.port}`,
    };
    const shop = {
      backupPath: old.repository,
      remote: true,
      ...hosts,
      username: ROLE,
      pgBin: newBin,
    };
    const restores = await sandbox.directory('restores');
    await old.sql(createTable('t', 100));
    await fleet.startAgent('backup-1', { restoreRoots: [restores], clusters: { shop } });

    let last: Array<{ code: string; message: string }> = [];
    onTestFailed(() => console.log(last));
    const reasons = async () => (last = (await fleet.get('/v1/clusters/shop')).health.reasons);
    const protect = async (site: RemoteSite, first: number) => {
      await site.sql(insertRows('t', first, first + 9));
      const time = await site.cluster.now();
      await site.sql('SELECT txid_current()');
      await site.streamed();
      // The host of the list at which nothing listens stays a reason.
      await waitFor('health', async () =>
        (await reasons()).every(({ message }) => message.includes(`:${unused}`)),
      );
      return time;
    };
    let copies = 0;
    const rowsAt = async (pgBin: string, time?: string) => {
      const request = { pgdata: `${restores}/${++copies}`, target: { time }, start: true };
      const { plan } = (await fleet.run('shop/restores', request)).result;
      const copy = new Cluster(pgBin, request.pgdata, plan.port, '', '');
      return copy.value('SELECT count(*) FROM t');
    };

    await backUpByHand(fleet);
    await fleet.run('shop/backups', { mode: 'full' });
    const before = await protect(old, 101);

    const site = old.on(await pgUpgrade(old));
    await site.cluster.start();
    await waitFor('the offer', async () =>
      (await reasons()).some(({ code }) => code === 'WRONG_CLUSTER'),
    );
    await fleet.command('after-pg-upgrade', 'shop').succeeded();
    const after = await protect(site, 111);
    expect(await rowsAt(oldBin, before)).toBe('110');

    await site.cluster.stop();
    await old.cluster.start();
    const list = ['-h', hosts.host, '-p', hosts.port];
    expect(await old.json('init', '--after-pg-upgrade', ...list)).toMatchObject({
      change: 'resumed',
    });
    await protect(old, 201);
    await protect(old, 211);
    expect(await rowsAt(oldBin)).toBe('130');
    expect(await rowsAt(newBin, after)).toBe('120');
  },
  300_000,
);

it("does not take another of the agent's clusters for an upgrade", async () => {
  const sandbox = await testSandbox();
  const [fleet, shop, crm] = await Promise.all([
    startFleet(sandbox, 'PostgreSQL'),
    RemoteSite.create({ sandbox }),
    RemoteSite.create({ sandbox, name: 'crm', initdb: [] }),
  ]);
  const entry = { remote: true, host: '127.0.0.1', port: crm.cluster.port, username: ROLE };
  await fleet.startAgent('backup-1', {
    clusters: {
      shop: { ...entry, backupPath: shop.repository },
      crm: { ...entry, backupPath: crm.repository },
    },
  });
  const { stderr } = await fleet.command('after-pg-upgrade', 'shop').ended;
  expect(stderr).toContain('leads to the cluster "crm"');
  await shop.refuses(['show', '--generation=2'], 'INVALID_ARGUMENT', 12);
});
