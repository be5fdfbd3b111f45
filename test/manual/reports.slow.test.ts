import { readFileSync } from 'node:fs';

import { expect, inject, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { waitFor } from '../../sandbox/wait.js';
import { agentFile } from '../support/fleet.js';
import { Site } from '../support/site.js';
import { Host } from './host.js';
import { Reader } from './reader.js';

/** The month before today, with one miss in it, and yesterday's measurement. */
const PAST = `
  SELECT pg_advisory_xact_lock(hashtext('pgmuster'), hashtext('chronicle'));
  DELETE FROM pgmuster.chronicle_spans;
  UPDATE pgmuster.chronicle_clusters SET since = now() - interval '9d';
  INSERT INTO pgmuster.chronicle_spans (cluster, state, rpo, since, until)
  VALUES ('orders', 'met', '1h', now() - interval '40d', now() - interval '9d 42m'),
         ('orders', 'missed', '1h', now() - interval '9d 42m', now() - interval '9d');
  INSERT INTO pgmuster.chronicle_usage (cluster, mirror, day, measured_at, backup_bytes, wal_bytes, other_bytes)
  SELECT cluster, mirror, day::date - 1, measured_at - interval '1d', 0, 0, 0 FROM pgmuster.chronicle_usage`;

it('the page on reports shows what its commands print', async () => {
  const host = await Host.create();
  const { sandbox } = host;
  const page = new Reader(host, 'docs/reports.md');
  const site = await Site.create({ sandbox });
  const database = await Cluster.create(sandbox, inject('pgBin'), 'database', {
    template: inject('template'),
    settings: { archive_mode: 'off', fsync: 'off' },
  });
  const PGMUSTER_DATABASE_URL = `postgres://postgres@127.0.0.1:${database.port}/postgres`;
  const fleet = await Fleet.start(sandbox, { PGMUSTER_DATABASE_URL });
  Object.assign(host.env, { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token });
  host.names.set('/backups/main', site.repository);

  await site.backUp('full');
  await fleet.send('PUT', '/v1/policies/all', { selector: {}, rpo: '1h' });
  await fleet.startAgent('db-1', agentFile(site, 'orders'));
  const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', {
    name: 'ann',
    role: 'operator',
  });
  const asAnn = (route: string, body: object) =>
    fleet.request('POST', `/v1/clusters/orders/${route}`, body, {
      authorization: `Bearer ${token}`,
    });
  await fleet.finished(await (await asAnn('drills', {})).json());
  await asAnn('restores', { undo: true, confirm: 'orders' });
  await waitFor('a measurement and a look', async () => {
    const { clusters } = await fleet.get<{ clusters }>('/v1/report?since=1h');
    return (
      clusters[0].rpo.metSeconds > 0 &&
      (await fleet.get<{ totalBytes }>('/v1/usage')).totalBytes > 0
    );
  });
  await database.sql(PAST);

  await page.follow('The space of a repository');
  await page.follow('The space of the fleet');
  await page.follow("A period's report");
  expect(readFileSync(`${host.env.HOME}/report.html`, 'utf8')).toContain('<h1>Backup report</h1>');
  await page.follow('The history');
  await page.follow('The audit log');
  page.finish();
});
