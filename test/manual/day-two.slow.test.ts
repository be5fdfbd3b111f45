import { expect, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { Site, createTable, rowsOf } from '../support/site.js';
import { Host } from './host.js';
import { Reader } from './reader.js';

it('the guide relabels a cluster, deletes its old backups, retires it, and forgets its agent', async () => {
  const site = await Site.create();
  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  const host = await Host.create(site.sandbox);
  Object.assign(host.env, { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token });
  const guide = new Reader(host, 'docs/day-two.md');
  const cluster = () => fleet.get<{ online; agents; labels }>('/v1/clusters/orders');

  await site.sql(createTable('t', 1000));
  for (const mode of ['full', 'incremental', 'full']) await site.backUp(mode);
  const labels = { env: 'test', team: 'shop' };
  const agent = await fleet.startAgent('db-1', agentFile(site, 'orders', { labels }));
  await fleet.send('POST', '/v1/tokens', { name: 'ci', role: 'viewer', selector: { env: 'test' } });
  const policy = { selector: { env: 'prod' }, schedules: { retention: '0 0 29 2 *' } };
  await fleet.send('PUT', '/v1/policies/production', policy);

  await guide.follow('Change labels');
  expect((await cluster()).labels).toEqual(labels);
  await host.run('pgmuster fleet label orders env=prod');

  await guide.follow('Pin or delete a backup');
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK']);
  await guide.follow('Apply retention now');

  const rows = await rowsOf(site.cluster, 't');
  await site.cluster.stop('fast');
  await waitFor('the stop', async () => (await cluster()).agents[0].role === 'stopped');
  await guide.follow('Retire a cluster');

  await agent.kill('SIGTERM');
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(rows);
  await waitFor('its silence', async () => !(await cluster()).online);
  await guide.follow('Forget an agent');
  expect(await fleet.get('/v1/clusters')).toMatchObject({ items: [] });
  guide.finish();
});
