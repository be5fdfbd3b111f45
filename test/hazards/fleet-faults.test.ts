import { writeFileSync } from 'node:fs';

import { describe, expect, inject, it } from 'vitest';

import { freePort } from '#common/ports';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { frozen, tripwire } from '../support/faults.js';
import { agentFile, lacks, startFleet } from '../support/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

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

it('finishes a restore that its agent left half done, and will not choose between two hosts', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1000));
  await site.backUp('full');
  await site.sql(insertRows('t', 1001, 1010));
  const expected = await rowsOf(site.cluster, 't');

  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  const agent = await fleet.startAgent(
    'db-1',
    agentFile(site, 'shop'),
    tripwire('SIGTERM', 'writeSlices'),
  );
  const started = await fleet.post('shop/restores', { confirm: 'shop', start: true });
  await agent.ended;
  await expect(site.cluster.start()).rejects.toThrow(/did not start/);

  await fleet.startAgent('db-1', agentFile(site, 'shop'));
  expect(await fleet.finished(started)).toMatchObject({ state: 'succeeded' });
  expect(await rowsOf(site.cluster, 't')).toBe(expected);

  await fleet.startAgent('db-2', agentFile(site, 'shop'));
  await expect(fleet.post('shop/restores', { confirm: 'shop' })).rejects.toThrow(/AGENT_AMBIGUOUS/);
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

  it('refuses work while Redis is down, and fails with a reason what Redis has lost', async () => {
    const site = await Site.create();
    const redis = await startRedis(site.sandbox);
    const fleet = await Fleet.start(site.sandbox, { PGMUSTER_QUEUE_URL: redis.url });
    await (await fleet.startAgent('db-1', agentFile(site, 'shop'))).kill('SIGTERM');
    const waiting = await fleet.post('shop/backups', { mode: 'full' });

    await redis.server.kill();
    const refused = await fleet.request('POST', '/v1/clusters/shop/backups', { mode: 'full' });
    expect([refused.status, await refused.json()]).toMatchObject([
      503,
      { code: 'QUEUE_UNAVAILABLE' },
    ]);

    await startRedis(site.sandbox, { port: redis.port });
    expect(await fleet.finished(waiting)).toMatchObject({
      state: 'failed',
      error: { code: 'JOB_LOST' },
    });
  });

  it('finds a Redis with a password through Sentinel', async () => {
    const site = await Site.create();
    const { port } = await startRedis(site.sandbox, { args: ['--requirepass', 'p@ss'] });
    const [sentinelPort, conf] = [await freePort(), site.sandbox.path('sentinel.conf')];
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
