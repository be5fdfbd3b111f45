import { existsSync } from 'node:fs';

import { expect, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { waitFor } from '../../sandbox/wait.js';
import { agentFile, listWorkflows, startFleet } from '../support/fleet.js';
import { Site, createTable, rowsOf } from '../support/site.js';

it('finds an accident, rescues its table, and lists and removes a copy, through the API', async () => {
  const site = await Site.create();
  const { sandbox, cluster } = site;
  const fleet = await startFleet(sandbox, 'PostgreSQL');
  await sandbox.directory('restores');
  await fleet.startAgent('db-1', agentFile(site, 'shop', { labels: { env: 'prod' } }));
  const json = async (...args: string[]) =>
    JSON.parse(await fleet.command(...args, '--json').succeeded());
  const as = async (name: string, ...args: string[]) => ({
    authorization: `Bearer ${(await json('tokens', 'create', name, ...args)).token}`,
  });
  const operator = await as('op', '--role', 'operator');
  const stranger = await as('other', '--role', 'admin', '-l', 'env=test');

  await site.sql(createTable('t', 3000), `UPDATE t SET note = 'a private value' WHERE id = 1`);
  await fleet.run('shop/backups', { mode: 'full' });
  const rows = await rowsOf(cluster, 't');
  await site.sql('DELETE FROM t WHERE id <= 2000');

  const events = await json('events', 'shop', '--since', '1h', '--table', 't');
  expect(events).toEqual(await site.json('events'));
  expect(events).toMatchObject([{ kind: 'delete', rows: 2000 }]);
  expect((await fleet.request('GET', '/v1/clusters/shop/events?since=soon')).status).toBe(400);
  expect((await fleet.request('GET', '/v1/clusters/shop/events', undefined, stranger)).status).toBe(
    404,
  );
  expect((await listWorkflows(fleet)).map(({ kind }) => kind)).toEqual(['backup']);

  const before = String(events[0].xid);
  const request = { database: 'postgres', tables: ['t'], into: 'saved', target: { before } };
  expect((await fleet.request('POST', '/v1/clusters/shop/rescues', request, operator)).status).toBe(
    403,
  );
  expect(
    (await fleet.request('POST', '/v1/clusters/shop/rescues', { ...request, tables: [] })).status,
  ).toBe(400);
  const rescued = await json(
    'rescue',
    'shop',
    '-d',
    'postgres',
    '--table',
    't',
    '--before',
    before,
    '--into',
    'saved',
  );
  expect(rescued.result.rescue.tables).toEqual([{ table: 'public.t', as: 'saved.t', rows: 3000 }]);
  expect(await rowsOf(cluster, 'saved.t')).toBe(rows);
  expect(
    JSON.stringify([rescued, await fleet.get(`/v1/workflows/${rescued.id}/logs`)]),
  ).not.toContain('private');
  expect(JSON.stringify(await fleet.get('/v1/audit'))).toContain('/v1/clusters/shop/rescues');
  expect((await fleet.finished(await fleet.post('shop/rescues', request))).error).toMatchObject({
    code: 'RESCUE_FAILED',
  });

  // With no pgdata, host or port, the default port is not tried.
  await fleet.startAgent('vault', { clusters: { remote: { backupPath: site.repository } } });
  const elsewhere = await fleet.post('remote/rescues', request);
  expect((await fleet.finished(elsewhere)).error).toMatchObject({
    code: 'INVALID_SETTINGS',
    message: expect.stringContaining('does not know where the server'),
  });

  const pgdata = sandbox.path('restores', 'copy');
  const { id, result } = await fleet.run('shop/restores', {
    pgdata,
    start: true,
    target: { before },
  });
  expect(result.plan.target).toBe(`the moment before transaction ${before}`);
  await waitFor('the copy to be listed as running', async () => (await json('copies'))[0]?.running);
  expect(await json('copies')).toMatchObject([
    {
      id,
      cluster: 'shop',
      agent: 'db-1',
      pgdata,
      port: result.server.port,
      bytes: result.plan.bytes,
    },
  ]);
  expect(
    (await (await fleet.request('GET', '/v1/copies', undefined, stranger)).json()).items,
  ).toEqual([]);
  expect((await fleet.request('DELETE', `/v1/copies/${id}`, undefined, stranger)).status).toBe(404);
  expect((await fleet.request('DELETE', `/v1/copies/${id}`, undefined, operator)).status).toBe(403);

  const copy = new Cluster(cluster.pgBin, pgdata, result.server.port, '', '');
  await copy.sql('ALTER SYSTEM SET archive_mode = on');
  expect((await fleet.command('copies', 'remove', id).ended).stderr).toContain(
    'archiving turned on',
  );
  await copy.sql('ALTER SYSTEM SET archive_mode = off');

  await json('copies', 'remove', id);
  expect(existsSync(pgdata)).toBe(false);
  await waitFor('the copy to be forgotten', async () => (await json('copies')).length === 0);
  expect(await cluster.value('SELECT count(*) FROM t')).toBe('1000');
});
