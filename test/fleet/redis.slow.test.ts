import { Redis } from 'ioredis';
import { describe, expect, it, onTestFinished } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { startRedis, startSentinels } from '../../sandbox/redis.js';
import { waitFor } from '../../sandbox/wait.js';
import { privateCertificates } from '../../sandbox/certificates.js';
import { frozen, tripwire } from '../support/faults.js';
import { agentFile, joinHost, lacks } from '../support/fleet.js';
import { playOutage } from '../support/outage.js';
import { Site, createTable, expectError, rowsOf, testSandbox } from '../support/site.js';

function client(url: string) {
  const redis = new Redis(url).on('error', () => {});
  onTestFinished(() => redis.disconnect());
  return redis;
}

function queueIsBack(fleet: Fleet) {
  return waitFor('the API to have its queue', async () => (await fetch(`${fleet.url}/healthz`)).ok);
}

describe.skipIf(lacks('Redis'))('Redis as it is run', () => {
  it.each([
    ['and the API are away for longer than a lock lasts', { seconds: 25, persists: true }],
    ['comes back empty', { seconds: 3, persists: false }],
  ])('takes up a backup and a restore without copying again when Redis %s', async (_, outage) => {
    await playOutage(outage);
  });

  it.each([
    ['dies', 'SIGKILL'],
    ['hangs', 'SIGSTOP'],
  ] as const)(
    "follows Sentinel when the master %s, and makes the agent's user anew",
    async (_, signal) => {
      const site = await Site.create();
      const { sandbox } = site;
      await site.sql(createTable('t', 5000));
      const master = await startRedis(sandbox, { args: ['--repl-diskless-sync-delay', '0'] });
      const replica = await startRedis(sandbox, {
        args: ['--replicaof', '127.0.0.1', String(master.port)],
      });
      await replica.server.printed(/sync: Finished with success/);
      const fleet = await Fleet.start(sandbox, {
        PGMUSTER_QUEUE_URL: await startSentinels(sandbox, master.port),
      });
      const agent = await joinHost(fleet, site, tripwire('SIGSTOP', 'storeSlices', 2));

      const started = await fleet.post('shop/backups', { mode: 'full' });
      await frozen(agent);
      await fleet.watch(started, ({ state }) => state === 'running');
      master.server.process.kill(signal);
      agent.process.kill('SIGCONT');

      expect(await fleet.finished(started)).toMatchObject({ error: null, state: 'succeeded' });
      await fleet.run('shop/backups', { mode: 'incremental' });
      expect(await site.statuses()).toEqual(['OK', 'OK']);
      expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
    },
  );

  it('reconnects on READONLY, and so finds the master behind an address that has moved', async () => {
    const site = await Site.create();
    const { sandbox } = site;
    const old = await startRedis(sandbox);
    const fleet = await Fleet.start(sandbox, { PGMUSTER_QUEUE_URL: old.url });
    await fleet.startAgent('db-1', agentFile(site, 'shop'));

    // The old master keeps its clients, gives its port up, and becomes a replica.
    const admin = client(old.url);
    await admin.call('CONFIG', 'SET', 'port', String(await reservePort()));
    await startRedis(sandbox, { port: old.port });
    await admin.call('REPLICAOF', '127.0.0.1', String(old.port));
    await queueIsBack(fleet);
    await fleet.run('shop/backups', { mode: 'full' });
    expect(await admin.info('errorstats')).toMatch('errorstat_READONLY');
  });

  it('trusts a private authority only when told to', async () => {
    const site = await Site.create();
    const { ca, cert, key } = privateCertificates(site.sandbox);
    const port = await reservePort();
    const args = [
      '--tls-port',
      String(port),
      '--tls-cert-file',
      cert,
      '--tls-key-file',
      key,
      '--tls-ca-cert-file',
      ca,
    ];
    await startRedis(site.sandbox, { args });
    const url = `rediss://127.0.0.1:${port}`;

    const distrusting = await Child.pgmuster(['server'], {
      PGMUSTER_HOME: site.sandbox.path('api'),
      PGMUSTER_PORT: '0',
      PGMUSTER_QUEUE_URL: url,
    }).ended;
    expect(distrusting.stderr).toMatch(/certificate.*QUEUE_UNAVAILABLE[^]*\?ca=/);
    const fleet = await Fleet.start(site.sandbox, {
      PGMUSTER_QUEUE_URL: `${url}?ca=${ca}&cert=${cert}&key=${key}`,
    });
    await fleet.startAgent('db-1', agentFile(site, 'shop'));
    await fleet.run('shop/backups', { mode: 'full' });
  });

  it('refuses Redis Cluster at the start, with the reason', async () => {
    const sandbox = await testSandbox();
    const { url } = await startRedis(sandbox, {
      args: ['--cluster-enabled', 'yes', '--cluster-port', String(await reservePort())],
    });
    const outcome = await Child.pgmuster(['server'], {
      PGMUSTER_HOME: sandbox.path('api'),
      PGMUSTER_PORT: '0',
      PGMUSTER_QUEUE_URL: url,
    }).ended;
    expectError(outcome, 'INVALID_SETTINGS', 12);
    expect(outcome.stderr).toMatch(/Redis Cluster.*different nodes/);
  });
});
