import { expect, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import { waitFor } from '../../sandbox/wait.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { Site, createTable, expectError, insertRows, rowsOf } from '../support/site.js';

const IN_RECOVERY = 'SELECT pg_is_in_recovery()';

async function backedUpShop(settings = {}) {
  const site = await Site.pushing();
  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  await site.sql(createTable('t', 10));
  await fleet.startAgent('db-1', agentFile(site, 'shop', { arclogPath: undefined, ...settings }));
  await fleet.run('shop/backups', { mode: 'full' });
  return { site, fleet };
}

it('opens only the restore that was looked at, and a second time changes nothing', async () => {
  const { site, fleet } = await backedUpShop();
  await expect(fleet.run('shop/openings')).rejects.toThrow('no restore has paused it');
  const time = await site.cluster.now();
  const early = await rowsOf(site.cluster, 't');
  await site.sql(insertRows('t', 11, 20));

  const restore = { confirm: 'shop', start: true, pause: true };
  const first = await fleet.run('shop/restores', restore);
  const second = await fleet.command(
    'restore',
    'shop',
    '--recovery-target-time',
    time,
    '--pause',
    '--start',
    '--confirm',
    'shop',
  ).ended;
  expect(second.stderr).toContain('if the data is right, "pgmuster fleet open shop" opens it');
  expect(await fleet.command('status', 'shop').succeeded()).toMatch(
    /^paused: +the server on db-1, port \d+; "pgmuster fleet open shop" opens it\nkept: +the cluster that was replaced on db-1 at /m,
  );

  for (const [route, more] of [
    ['openings', {}],
    ['restores', { undo: true, confirm: 'shop' }],
    ['restores', { forgetOld: true, confirm: 'shop' }],
  ] as const) {
    await expect(fleet.run(`shop/${route}`, { ...more, ofRestore: first.id })).rejects.toThrow(
      'no longer holds the restore',
    );
  }
  expect(await site.cluster.value(IN_RECOVERY)).toBe('true');

  expect((await fleet.command('open', 'shop').ended).stderr).toContain('the server is promoted');
  expect([await site.cluster.value(IN_RECOVERY), await rowsOf(site.cluster, 't')]).toEqual([
    'false',
    early,
  ]);
  expect((await fleet.command('open', 'shop').ended).stderr).toContain(
    'the server is open already',
  );
});

it("calls a restore's timeline the living one, though nothing is written to it", async () => {
  const { site, fleet } = await backedUpShop();
  await site.sql(insertRows('t', 11, 20));
  await site.archiveWal();
  await fleet.run('shop/restores', { confirm: 'shop', start: true, target: { immediate: true } });

  await waitFor('the new timeline', async () => {
    const { timelines } = await fleet.get<ClusterDto>('/v1/clusters/shop');
    return timelines.find(({ living }) => living)?.timeline === 2;
  });
});

it('does not open a later restore by retrying an earlier opening', async () => {
  const { site, fleet } = await backedUpShop();
  await fleet.run('shop/restores', { confirm: 'shop', stop: true, pause: true });
  const opening = await fleet.finished(await fleet.post('shop/openings'));
  expect(opening.error).toMatchObject({
    message: expect.stringContaining('it is stopped'),
    hint: expect.stringContaining('POST /v1/clusters/shop/starts'),
  });
  expect((await fleet.run('shop/starts')).result).toMatchObject({ server: { state: 'paused' } });

  await fleet.run('shop/restores', { confirm: 'shop', start: true, pause: true });
  await fleet.send('POST', `/v1/workflows/${opening.id}/retry`);
  const retried = await fleet.watch(
    opening,
    ({ run, finishedAt }) => run === 2 && finishedAt !== null,
  );
  expect(retried.error!.message).toContain('has been restored again');
  expect(await site.cluster.value(IN_RECOVERY)).toBe('true');
});

it('starts a stopped server, but no former primary, and nothing that is not its own', async () => {
  const { site, fleet } = await backedUpShop();
  await site.cluster.stop();
  await fleet.command('start', 'shop').succeeded();
  expect(await site.cluster.value(IN_RECOVERY)).toBe('false');
  expect((await fleet.command('start', 'shop').ended).stderr).toContain('is running already');

  const stranger = await site.beside();
  await expect(fleet.run('shop/starts', { pgdata: stranger.pgdata })).rejects.toThrow(
    'has no copy in',
  );

  const standby = await site.standby();
  await site.cluster.stop();
  await standby.sql('SELECT pg_promote()');
  await site.on(standby).backUp('full');
  await expect(fleet.run('shop/starts')).rejects.toThrow('the cluster went on in 2');

  await fleet.startAgent('db-2', agentFile(site.on(standby), 'shop', { arclogPath: undefined }));
  const refused = await fleet.command('start', 'shop').ended;
  expect(refused.stderr).toContain('is running, on the agent db-2');
  await expect(site.cluster.sql('SELECT 1')).rejects.toThrow();
});

it('restores a copy to a quiet moment that only the look at the stream vouches for', async () => {
  const { site, fleet } = await backedUpShop({ stream: true });
  await site.sql(insertRows('t', 11, 20));
  const { recoverableUntil } = await waitFor('a moment after the last stored WAL', async () => {
    const cluster = await fleet.get<ClusterDto>('/v1/clusters/shop');
    const stored = (await site.json('show', 'windows'))[0].windows[0].to.time;
    return cluster.recoverableUntil! > stored && cluster;
  });

  const pgdata = site.sandbox.path('restores', 'quiet');
  const target = { time: recoverableUntil };
  const { result } = await fleet.run('shop/restores', { pgdata, target, start: true });
  const copy = Object.assign(Object.create(site.cluster), { port: result.server!.port });
  expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
});

it('pauses at the end of the WAL on the command line too, and refuses what contradicts that', async () => {
  const site = await Site.create();
  await site.backUp('full');
  await site.sql(createTable('t', 10));
  const rows = await rowsOf(site.cluster, 't');
  expectError(await site.run('restore', '--pause', '--standby'), 'INVALID_ARGUMENT', 12);

  const { server } = await site.json('restore', '--stop', '--start', '--pause');
  expect([server.state, await rowsOf(site.cluster, 't')]).toEqual(['paused', rows]);
});
