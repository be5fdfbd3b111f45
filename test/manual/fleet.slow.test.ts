import { rmSync, writeFileSync } from 'node:fs';

import { expect, it } from 'vitest';

import { privateCertificates } from '../../sandbox/certificates.js';
import { reservePort } from '../../sandbox/ports.js';
import { startRedis } from '../../sandbox/redis.js';
import { waitFor } from '../../sandbox/wait.js';
import { lacks, backUpByHand } from '../support/fleet.js';
import { Shop, lacksPatroni } from '../support/patroni.js';
import { rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

/** Gives the guide's queue, server address and certificate their places on loopback. */
async function prepareNetwork(host: Host) {
  const args = ['--requirepass', 'PASSWORD', '--appendonly', 'yes'];
  const redis = await startRedis(host.sandbox, { args });
  const { ca, cert, key } = privateCertificates(host.sandbox);
  const port = await reservePort();

  Object.assign(host.env, { PGMUSTER_PORT: String(port), NODE_EXTRA_CA_CERTS: ca });
  host.names
    .set('PGMUSTER_HOST=backups.internal', 'PGMUSTER_HOST=127.0.0.1')
    .set('https://backups.internal:7432', `https://127.0.0.1:${port}`)
    .set('redis://:PASSWORD@queue.internal:6379', `redis://:PASSWORD@127.0.0.1:${redis.port}`)
    .set('redis://queue.internal:6379', redis.url)
    .set('/etc/pgmuster/tls.crt', cert)
    .set('/etc/pgmuster/tls.key', key)
    .set('/etc/pgmuster/server.pass', `${host.env.HOME}/server.pass`);
  return { redis, args };
}

it.skipIf(lacksDebian() || lacks('Redis'))(
  'the guide starts a fleet, joins a host, and restores it',
  { timeout: 400_000 },
  async () => {
    const host = await Host.withShop();
    const guide = new Reader(host, 'docs/fleet.md');
    const rows = (table: string) => rowsOf(host.cluster, table, 'shop');
    const clusters = async () => JSON.parse(await host.run('pgmuster fleet status --json'));
    await prepareNetwork(host);
    await host.run('echo a passphrase > /etc/pgmuster/server.pass');

    await guide.follow('Start the server');
    // The agent's host would not have the server's variables.
    await host.run('unset PGMUSTER_QUEUE_URL');
    await guide.follow('Join a host');
    await waitFor('the agent to report', async () => (await clusters())[0]?.agents[0]?.role);
    await guide.follow('Take the first backups', /fleet status/);
    await waitFor('the backup', async () => (await clusters())[0].health.status === 'warning');
    await guide.follow('Take the first backups');

    await host.takeOrders(8210);
    const good = await rows('orders');
    await host.sql('UPDATE orders SET customer = 0');
    await guide.follow('Undo an accident');
    expect([await rows('orders'), await rows('rescued.orders')]).toEqual([good, good]);

    await guide.follow('Restore a cluster', /fleet open/);
    expect(await host.cluster.value('SELECT pg_is_wal_replay_paused()')).toBe('true');
    await guide.follow('Restore a cluster', /--undo/);
    expect([await rows('orders'), await host.cluster.value('SELECT pg_is_in_recovery()')]).toEqual([
      good,
      'false',
    ]);
    await guide.follow('Restore a cluster');
    expect([await rows('orders'), await rows('rescued.orders')]).toEqual([good, good]);

    // This comes last, so that no scheduled backup starts in the middle of the others.
    writeFileSync(`${host.env.HOME}/fleet.yaml`, guide.file('Put them on a schedule', 'yaml'));
    await guide.follow('Put them on a schedule');
    expect(await clusters()).toMatchObject([{ name: 'orders', policy: 'production' }]);
    guide.finish();
  },
);

it.skipIf(lacksDebian() || lacks('Redis'))(
  'the guide recovers a lost server, and its agent comes back untouched',
  { timeout: 400_000 },
  async () => {
    const host = await Host.protected();
    const guide = new Reader(host, 'docs/lost-server.md');
    const { redis, args } = await prepareNetwork(host);
    const json = async (command: string) =>
      JSON.parse(await host.run(`pgmuster ${command} --json 2>/dev/null`));
    host.env.PGMUSTER_TOKEN = host.env.PGMUSTER_ADMIN_TOKEN = 'a-token';
    await host.run(`
      export PGMUSTER_QUEUE_URL=redis://:PASSWORD@queue.internal:6379 PGMUSTER_URL=https://backups.internal:7432
      export PGMUSTER_TLS_CERT=/etc/pgmuster/tls.crt PGMUSTER_TLS_KEY=/etc/pgmuster/tls.key`);

    await guide.follow('Before it happens', /--dry-run/);
    writeFileSync(`${host.env.HOME}/fleet.yaml`, 'policies: { all: { selector: { env: prod } } }');
    await host.run(`
      $(pgmuster fleet invite orders -l env=prod) -D $PGDATA -B $BACKUP_PATH --config agent.yaml
      pgmuster fleet apply fleet.yaml`);
    host.start('PGMUSTER_HOME=$HOME/agent exec pgmuster agent --config agent.yaml');
    await waitFor('the agent', async () => (await json('fleet status'))[0]?.agents[0]?.role);
    await host.run('pgmuster fleet drill orders');
    const { token } = await json('fleet tokens create ops --role operator');
    await waitFor('a copy', async () =>
      /tokens: 1/.test(await host.run('pgmuster server --recover --dry-run')),
    );
    await guide.follow('Before it happens');

    await guide.interrupt();
    await redis.server.kill();
    rmSync(host.sandbox.path(`redis-${redis.port}`), { recursive: true });
    rmSync(`${host.env.HOME}/.pgmuster`, { recursive: true });
    await startRedis(host.sandbox, { port: redis.port, args });
    await guide.follow('Recover');
    await host.run(`export PGMUSTER_TOKEN=${token}`);
    await guide.follow('Check the fleet');
    expect(await json('fleet status')).toMatchObject([
      { name: 'orders', policy: 'all', lastDrill: { passed: true } },
    ]);
    guide.finish();
  },
);

it.skipIf(lacksPatroni())(
  'the guide takes a Patroni cluster back',
  { timeout: 400_000 },
  async () => {
    const shop = await Shop.create(2);
    const fleet = await shop.enlist();
    const host = await Host.create(shop.sandbox);
    Object.assign(host.env, { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token });
    const guide = new Reader(host, 'docs/patroni.md');

    await backUpByHand(fleet);
    const { good, request } = await shop.accident();
    await waitFor(
      'good health',
      async () => (await fleet.get<{ health }>('/v1/clusters/shop')).health.status === 'ok',
    );
    await shop.settled();
    await guide.follow('Set it up');
    guide.values.set('2026-03-04 15:30:00+00', request.target.time);
    await guide.follow('Take the whole cluster back');
    await shop.expectWhole(shop.nodes[0], good);
    guide.finish();
  },
);
