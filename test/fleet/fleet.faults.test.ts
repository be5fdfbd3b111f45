import { readFileSync, writeFileSync } from 'node:fs';

import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { describe, expect, inject, onTestFinished } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { startRedis } from '../../sandbox/redis.js';
import { waitFor } from '../../sandbox/wait.js';
import { daysLater, frozen, thaw, tripwire } from '../support/faults.js';
import { agentFile, lacks, listWorkflows, startFleet } from '../support/fleet.js';
import { it } from '../support/share.js';
import { Site, createTable, insertRows, recover, rowsOf } from '../support/site.js';

function redisClient(url: string) {
  const client = new Redis(url).on('error', () => {});
  onTestFinished(() => client.disconnect());
  return client;
}

it('hands its step back when an agent is stopped, with the database and queue on a server of their own', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1000));
  const database = await Site.create({ sandbox: site.sandbox, name: 'api-database' });
  const fleet = await Fleet.start(site.sandbox, {
    PGMUSTER_DATABASE_URL: `postgres://postgres@127.0.0.1:${database.cluster.port}/postgres`,
  });

  const agent = await fleet.startAgent(
    'db-1',
    agentFile(site, 'shop'),
    tripwire('SIGTERM', 'storeSlices', 2),
  );
  const started = await fleet.post('shop/backups', { mode: 'full' });
  expect(await agent.ended).toMatchObject({ code: 0 });

  await fleet.startAgent('db-1', agentFile(site, 'shop'));
  expect(await fleet.finished(started)).toMatchObject({ state: 'succeeded' });
  expect(await site.statuses()).toEqual(['ERROR', 'OK']);
});

describe.skipIf(lacks('Redis'))('on Redis', () => {
  it('lets a second agent redo the copy of one that froze past its lock, which then commits nothing', async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 1000));
    const fleet = await startFleet(site.sandbox, 'Redis');
    const env = { PGMUSTER_LEASE_SECONDS: '10' };
    const sleeper = await fleet.startAgent('db-1', agentFile(site, 'shop'), {
      ...env,
      ...tripwire('SIGSTOP', 'storeSlices', 3),
    });

    const started = await fleet.post('shop/backups', { mode: 'full' });
    await frozen(sleeper);
    await site.sql(insertRows('t', 1001, 2000));
    await fleet.startAgent('db-1', agentFile(site, 'shop'), env);
    const finished = await fleet.finished(started);
    expect([finished.state, finished.steps[1].attempts]).toEqual(['succeeded', 2]);

    sleeper.process.kill('SIGCONT');
    await sleeper.printed(/"level":"warn".*"job":"backup.backup"/);
    expect(await site.statuses()).toEqual(['ERROR', 'OK']);
    expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
  });

  it('finishes a backup and a restore whose agent was killed in the middle of each', async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 1000));
    const fleet = await startFleet(site.sandbox, 'Redis');
    const start = (env = {}) => fleet.startAgent('db-1', agentFile(site, 'shop'), env);

    const first = await start(tripwire('SIGKILL', 'storeSlices', 2));
    const backup = await fleet.post('shop/backups', { mode: 'full' });
    await first.ended;
    const second = await start(tripwire('SIGKILL', 'syncPaths'));
    expect([(await fleet.finished(backup)).state, await site.statuses()]).toEqual([
      'succeeded',
      ['ERROR', 'OK'],
    ]);

    await site.sql(insertRows('t', 1001, 1010));
    const expected = await rowsOf(site.cluster, 't');
    const restore = await fleet.post('shop/restores', { confirm: 'shop', start: true });
    await second.ended;
    await expect(site.cluster.start()).rejects.toThrow(/did not start/);
    await start();
    expect([(await fleet.finished(restore)).state, await rowsOf(site.cluster, 't')]).toEqual([
      'succeeded',
      expected,
    ]);
  });

  it('refuses work while Redis is down, fails what it has lost, and brings the schedules back', async () => {
    const site = await Site.create();
    const redis = await startRedis(site.sandbox, { args: ['--maxmemory-policy', 'allkeys-lru'] });
    const fleet = await Fleet.start(site.sandbox, { PGMUSTER_QUEUE_URL: redis.url });
    expect(fleet.server!.stderr).toMatch(/may evict jobs[^]*set appendonly to yes/);
    await (await fleet.startAgent('db-1', agentFile(site, 'shop'))).kill('SIGTERM');
    const waiting = await fleet.post('shop/backups', { mode: 'full' });
    await fleet.send('PUT', '/v1/policies/p', {
      cluster: 'shop',
      schedules: { incremental: '*/2 * * * * *' },
    });

    await redis.server.kill();
    await expect(fleet.post('shop/backups', { mode: 'full' })).rejects.toThrow(
      /503.*QUEUE_UNAVAILABLE/,
    );

    await startRedis(site.sandbox, { port: redis.port });
    expect(await fleet.finished(waiting)).toMatchObject({
      state: 'failed',
      error: { code: 'JOB_LOST' },
    });
    const client = redisClient(redis.url);
    await waitFor(
      'the scheduler',
      async () => (await client.zcard('pgmuster:schedules:repeat')) === 1,
    );
    await fleet.startAgent('db-1', agentFile(site, 'shop'));
    await waitFor(
      'a scheduled backup',
      async () => (await listWorkflows(fleet, 'state=succeeded')).length > 0,
    );
  });

  it('goes on through a killed API, fires no schedule twice with two, and gets a lost catalog back', async () => {
    const site = await Site.create();
    const database = await Site.create({ sandbox: site.sandbox, name: 'api-database' });
    const fleet = await Fleet.start(site.sandbox, {
      PGMUSTER_QUEUE_URL: (await startRedis(site.sandbox)).url,
      PGMUSTER_DATABASE_URL: `postgres://postgres@127.0.0.1:${database.cluster.port}/postgres`,
    });
    const agent = await fleet.startAgent(
      'db-1',
      agentFile(site, 'shop'),
      tripwire('SIGSTOP', 'storeSlices', 2),
    );
    const started = await fleet.post('shop/backups', { mode: 'full' });
    await frozen(agent);
    await fleet.server!.kill();
    agent.process.kill('SIGCONT');
    await fleet.startServer();
    expect((await fleet.finished(started)).state).toBe('succeeded');

    const first = fleet.server!;
    await fleet.startServer();
    await fleet.send('PUT', '/v1/policies/p', {
      cluster: 'shop',
      spread: '0s',
      schedules: { validate: '*/3 * * * * *' },
    });
    const since = Date.now();
    const runs = await waitFor('four runs', async () => {
      const all = await listWorkflows(fleet, 'kind=validate');
      return all.length >= 4 && all;
    });
    // No more have started than there have been ticks, of which one may have come before `since`.
    for (const [i, { createdAt }] of runs.reverse().entries()) {
      expect(i).toBeLessThanOrEqual(
        Math.floor(Date.parse(createdAt) / 3000) - Math.floor(since / 3000),
      );
    }

    const catalog = await fleet.get('/v1/clusters/shop/backups');
    await Promise.all([first.kill('SIGTERM'), fleet.server!.kill('SIGTERM')]);
    await database.sql('DROP SCHEMA pgmuster CASCADE');
    await fleet.startServer();
    await waitFor(
      'the catalog',
      async () => (await fleet.get<{ items }>('/v1/clusters')).items[0]?.lastBackup,
    );
    expect(await fleet.get('/v1/clusters/shop/backups')).toEqual(catalog);
    await fleet.run('shop/backups', { mode: 'incremental' });
  });

  it('fails the work of an agent that stays away, never runs its old restore, and catches up once', async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 10));
    await site.backUp('full');
    const fleet = await startFleet(site.sandbox, 'Redis', { PGMUSTER_AGENT_PATIENCE: '35s' });
    await (await fleet.startAgent('db-1', agentFile(site, 'shop'))).kill();

    const backup = await fleet.post('shop/backups', { mode: 'full' });
    for (const workflow of [
      backup,
      await fleet.post('shop/restores', { confirm: 'shop', start: true }),
    ]) {
      expect((await fleet.finished(workflow)).error).toMatchObject({ code: 'AGENT_OFFLINE' });
    }
    expect((await fleet.get<{ health }>('/v1/clusters/shop')).health.reasons).toContainEqual(
      expect.objectContaining({ code: 'AGENT_SILENT' }),
    );

    // Three ticks pass while it is away, and the next is a year off.
    const [at, minute] = [new Date(Date.now() + 2000), 60_000];
    if (at.getUTCSeconds() > 56) at.setTime(Math.ceil(at.getTime() / minute) * minute);
    const cron = `${at.getUTCSeconds()}-${at.getUTCSeconds() + 2} ${at.getUTCMinutes()} ${at.getUTCHours()} ${at.getUTCDate()} ${at.getUTCMonth() + 1} *`;
    await fleet.send('PUT', '/v1/policies/p', {
      cluster: 'shop',
      spread: '0s',
      schedules: { incremental: cron },
    });
    await waitFor('the ticks to pass', () => Date.now() > at.getTime() + 3000, 2 * minute);
    // This one is still open when the agent comes back, a day later by its clock.
    const late = await fleet.post('shop/restores', { confirm: 'shop', start: true });

    await fleet.startAgent('db-1', agentFile(site, 'shop'), daysLater(1));
    expect((await fleet.finished(late)).error).toMatchObject({
      code: 'JOB_REFUSED',
      message: expect.stringMatching('too long'),
    });
    await waitFor(
      'the missed run',
      async () => (await listWorkflows(fleet, 'state=succeeded')).length > 0,
    );
    await fleet.finished(await fleet.send('POST', `/v1/workflows/${backup.id}/retry`));
    expect((await listWorkflows(fleet, 'kind=backup')).map(({ state }) => state)).toEqual([
      'succeeded',
      'succeeded',
    ]);
    expect(await site.cluster.value('SELECT timeline_id FROM pg_control_checkpoint()')).toBe('1');
  });

  it('follows a failover with no change of settings, and will not choose a host for a restore', async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 1000));
    await site.backUp('full');
    const standby = new Site(site.sandbox, await site.standby(), site.repository);
    const fleet = await startFleet(site.sandbox, 'Redis');
    await fleet.startAgent('a-standby', agentFile(standby, 'shop'));
    await fleet.startAgent('b-primary', agentFile(site, 'shop'));
    const incremental = { mode: 'incremental', fullBackupOnError: true };
    expect((await fleet.run('shop/backups', incremental)).agent).toBe('b-primary');
    await expect(fleet.post('shop/restores', { confirm: 'shop' })).rejects.toThrow(
      /AGENT_AMBIGUOUS/,
    );

    await expect(
      fleet.post('shop/restores', { confirm: 'shop', agent: 'a-standby' }),
    ).rejects.toThrow(/CONFLICT/);

    await site.cluster.stop();
    await standby.sql('SELECT pg_promote()', insertRows('t', 1001, 1100));
    await waitFor(
      'the failover to be seen',
      async () => (await fleet.get<{ agents }>('/v1/clusters/shop')).agents[0].role === 'primary',
    );
    expect(await fleet.run('shop/backups', incremental)).toMatchObject({
      agent: 'a-standby',
      result: { backup: { timeline: 2 } },
    });
    expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(standby.cluster, 't'));
  });

  it("keeps what a backup and a restore are using from another host's retention", async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 1000));
    const [old, rows] = [await site.backUp('full'), await rowsOf(site.cluster, 't')];
    const fleet = await startFleet(site.sandbox, 'Redis');
    await fleet.startAgent('other', { clusters: { shop: { backupPath: site.repository } } });
    const expire = () => fleet.run('shop/retentions', { keepDataGenerations: 1 });

    const copy = await site.beside();
    const target = [
      `--from-backup=${old.id}`,
      '--recovery-target=immediate',
      '--recovery-target-action=promote',
    ];
    const restore = await frozen(
      site.start(['restore', '-D', copy.pgdata, ...target], tripwire('SIGSTOP', 'writeSlices')),
    );
    await site.sql(insertRows('t', 1001, 1100));
    await site.backUp('full');
    const backup = await frozen(
      site.start(['backup', '-b', 'incremental'], tripwire('SIGSTOP', 'storeSlices')),
    );
    expect((await expire()).result['deleted']).toEqual([]);

    expect([(await thaw(restore)).code, (await thaw(backup)).code]).toEqual([0, 0]);
    await copy.configure({ archive_mode: 'off' });
    expect(await rowsOf(await recover(copy), 't')).toBe(rows);
    expect((await expire()).result['deleted']).toEqual([old.id]);
    expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
  });

  it('confines an agent with the documented ACL, and never runs a restore that is put back', async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 10));
    const { url } = await startRedis(site.sandbox);
    const admin = redisClient(url);
    const [, rule] = /^ACL SETUSER (db-1 .*)$/m.exec(
      readFileSync(`${PACKAGE_ROOT}/docs/security.md`, 'utf8'),
    )!;
    await admin.call('ACL', 'SETUSER', ...rule.split(' '));
    const queue = url.replace('//', '//db-1:PASSWORD@');

    const fleet = await Fleet.start(site.sandbox, { PGMUSTER_QUEUE_URL: url });
    const agent = await fleet.startAgent('db-1', { ...agentFile(site, 'shop'), queue });
    await fleet.run('shop/backups', { mode: 'full' });
    await fleet.run('shop/drills');
    expect(await admin.call('ACL', 'LOG')).toEqual([]);
    const confined = redisClient(queue);
    for (const command of [
      'LPUSH pgmuster:db-2@urgent:wait x',
      'DEL pgmuster:schedules:repeat',
      'FLUSHALL',
      'KEYS *',
      'SCRIPT FLUSH',
    ]) {
      const [name, ...args] = command.split(' ');
      await expect(confined.call(name, ...args)).rejects.toThrow(/NOPERM/);
    }

    // The signed job is copied while the agent is held, and added again after a later restore.
    const urgent = new Queue('db-1@urgent', { connection: admin, prefix: 'pgmuster' });
    agent.process.kill('SIGSTOP');
    const first = await fleet.post('shop/restores', { confirm: 'shop', start: true });
    const jobs = await Promise.all(
      ['stop', 'restore'].map((step) => urgent.getJob(`${first.id}.${step}`)),
    );
    agent.process.kill('SIGCONT');
    await fleet.finished(first);
    await fleet.run('shop/restores', { confirm: 'shop', start: true });
    await site.sql(insertRows('t', 11, 20));
    const startedAt = await site.cluster.value('SELECT pg_postmaster_start_time()::text');

    await agent.kill('SIGTERM');
    await fleet.startAgent('db-1', { ...agentFile(site, 'shop'), queue });
    for (const { name, data, id } of jobs.map((job) => job!)) {
      expect(await urgent.getJob(id!)).toBeUndefined();
      await urgent.add(name, data, { jobId: id });
      await waitFor('the job', async () => (await urgent.getJob(id!))!.finishedOn);
    }
    expect(await site.cluster.value('SELECT pg_postmaster_start_time()::text')).toBe(startedAt);
    expect(await site.cluster.value('SELECT count(*) FROM t')).toBe('20');
  });

  it('finds a Redis with a password through Sentinel', async () => {
    const site = await Site.create();
    const { port } = await startRedis(site.sandbox, { args: ['--requirepass', 'p@ss'] });
    const [sentinelPort, conf] = [await reservePort(), site.sandbox.path('sentinel.conf')];
    writeFileSync(
      conf,
      `bind 127.0.0.1\nport ${sentinelPort}\ndir ${site.sandbox.root}\nsentinel monitor main 127.0.0.1 ${port} 1\nsentinel auth-pass main p@ss\n`,
    );
    await site.sandbox
      .use(new Child(inject('parts').redis!, [conf, '--sentinel']))
      .printed(/\+monitor/);

    const fleet = await Fleet.start(site.sandbox, {
      PGMUSTER_QUEUE_URL: `redis+sentinel://:p%40ss@127.0.0.1:${sentinelPort}/main`,
    });
    await fleet.startAgent('db-1', agentFile(site, 'shop'));
    expect((await fleet.run('shop/backups', { mode: 'full' })).result).toMatchObject({
      backup: { status: 'OK' },
    });
  });
});
