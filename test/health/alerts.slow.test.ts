import { expect, inject, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { waitFor } from '../../sandbox/wait.js';
import { backUpByHand } from '../support/fleet.js';
import { testSandbox } from '../support/site.js';
import { webhookReceiver } from '../support/webhook.js';

it('lets other alerts pass one that has been refused for a day, and still delivers its latest', async () => {
  const sandbox = await testSandbox();
  const database = await Cluster.create(sandbox, inject('pgBin'), 'database', {
    template: inject('template'),
    settings: { archive_mode: 'off' },
  });
  const PGMUSTER_DATABASE_URL = `postgres://postgres@127.0.0.1:${database.port}/postgres`;
  const fleet = await Fleet.start(sandbox, { PGMUSTER_DATABASE_URL });
  const pager = await webhookReceiver(200);
  pager.refuses = /"cluster":"stuck"/;
  await fleet.send('POST', '/v1/webhooks', { name: 'pager', url: pager.url });

  const heardOf = (name: string) =>
    pager.deliveries
      .map(({ body }) => JSON.parse(body))
      .filter(({ data }) => data.cluster === name);
  const waiting = async () =>
    Number(await database.value('SELECT count(*) FROM pgmuster.deliveries'));
  const isUndelivered = async () => {
    const { health } = await fleet.get<ClusterDto>('/v1/clusters/stuck');
    return health.reasons.some(({ code }) => code === 'ALERT_UNDELIVERED');
  };
  const serve = (name: string) =>
    fleet.startAgent(name, { clusters: { [name]: { backupPath: sandbox.path(`no-${name}`) } } });

  await serve('stuck');
  await waitFor('the first attempt', () => heardOf('stuck').length > 0);
  let before = await waiting();
  await backUpByHand(fleet);
  await waitFor('a second alert', async () => (await waiting()) > before);
  before = await waiting();
  await serve('other');
  await waitFor("the other cluster's alert", async () => (await waiting()) > before);
  expect(heardOf('other')).toEqual([]);

  await database.sql(
    "UPDATE pgmuster.deliveries SET created_at = now() - interval '25 hours', next_at = now()",
  );
  await waitFor('the other alert to pass', () => heardOf('other').length > 0);
  await waitFor('only the latest to be left', async () => (await waiting()) === 1);
  expect(await isUndelivered()).toBe(true);
  const { items } = await fleet.get<{ items }>('/v1/webhooks/pager/deliveries');
  const states = items.filter(({ cluster }) => cluster === 'stuck').map(({ state }) => state);
  expect(states.join()).toMatch(/^parked(,dropped)+$/);

  pager.refuses = undefined;
  await database.sql('UPDATE pgmuster.deliveries SET next_at = now()');
  await waitFor('its delivery', async () => (await waiting()) === 0);
  expect(JSON.stringify(heardOf('stuck').at(-1))).not.toContain('NO_SCHEDULE');
  expect(JSON.stringify(heardOf('stuck')[0])).toContain('NO_SCHEDULE');
  expect(await isUndelivered()).toBe(false);
});
