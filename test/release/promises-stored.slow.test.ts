// The fixtures that these tests read are never changed. The *.record.ts files beside them have made them.
import { createHmac } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { relative } from 'node:path';
import { zstdDecompressSync } from 'node:zlib';

import { describe, expect, inject, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { LOCKING_BUCKET as Bucket } from '../../sandbox/real-stores.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder } from '../support/faults.js';
import { fixture, unpack } from '../support/fixtures.js';
import { agentFile, listWorkflows } from '../support/fleet.js';
import { lossesOf, shapeOf } from '../support/json-shape.js';
import { lockingMinio, locksIn, through } from '../support/mirror.js';
import { Site, testSandbox } from '../support/site.js';
import { webhookReceiver } from '../support/webhook.js';

/** What the API works out anew for each reply, from its rows and the time of day. */
const OF_THE_MOMENT = ['health', 'nextRun', 'lastArchivedAgeSeconds', 'lastError'];

function lasting(reply: unknown) {
  return JSON.parse(
    JSON.stringify(reply, (key, value) => (OF_THE_MOMENT.includes(key) ? undefined : value)),
  );
}

it("migrates the release's database, and serves every kind of row in it", async () => {
  const { sql, tokens, cookie, secret, replies } = JSON.parse(
    zstdDecompressSync(fixture('api-1.json.zst')).toString(),
  );
  const site = await Site.create();
  const { sandbox } = site;
  const database = await Cluster.create(sandbox, inject('pgBin'), 'database', {
    template: inject('template'),
    settings: { archive_mode: 'off' },
  });
  await database.sql(sql);

  // Only what has run out since is renewed: the session, and the receiver that the webhook calls.
  const pager = await webhookReceiver(200);
  const waiting = await database.sql([
    `UPDATE pgmuster.sessions SET expires_at = now() + interval '1 hour'`,
    `UPDATE pgmuster.webhooks SET url = '${pager.url}'`,
    `UPDATE pgmuster.deliveries SET next_at = now()`,
    'SELECT id, event FROM pgmuster.deliveries ORDER BY sequence',
  ]);
  const fleet = await Fleet.start(sandbox, {
    PGMUSTER_DATABASE_URL: `postgres://postgres@127.0.0.1:${database.port}/postgres`,
    PGMUSTER_HISTORY: '99999d',
  });
  const as = (token: string) => ({ authorization: `Bearer ${token}` });
  const get = async (path: string, headers: object) => {
    const reply = await fetch(fleet.url + path, { headers: { ...headers } });
    return reply.ok ? reply.json() : reply.status;
  };

  for (const [path, released] of Object.entries(replies)) {
    const reply = await get(path, as(tokens.boss));
    expect.soft(lasting(reply), path).toMatchObject(replacingOrigin(lasting(released), pager.url));
    expect.soft(lossesOf(shapeOf(lasting(released)), shapeOf(reply)), path).toEqual([]);
  }

  expect(await get('/v1/session', { cookie })).toEqual({
    name: 'screen',
    role: 'viewer',
    selector: {},
  });
  expect(await get('/v1/clusters', as(tokens.ci))).toMatchObject({ items: [{ name: 'shop' }] });
  expect(await get('/v1/audit', as(tokens.screen))).toBe(403);
  expect(await get('/v1/clusters', as(tokens.leaver))).toBe(401);

  await waitFor('the deliveries', () => pager.deliveries.length >= waiting.length);
  for (const [i, { id, event }] of waiting.entries()) {
    const { headers, body } = pager.deliveries[i];
    const signed = `${id as string}.${headers['webhook-timestamp'] as string}.${body}`;
    const key = Buffer.from(secret.slice('whsec_'.length), 'base64');
    expect(JSON.parse(body)).toEqual(event);
    expect(headers['webhook-signature']).toBe(
      `v1,${createHmac('sha256', key).update(signed).digest('base64')}`,
    );
  }

  const once = { 'idempotency-key': 'first' };
  const repeated = await fleet.request('POST', '/v1/clusters/shop/backups', { mode: 'full' }, once);
  expect(Object.keys(replies)).toContain(`/v1/workflows/${(await repeated.json()).id}`);

  // The queue is new, so the workflow that was open is lost with the old one, and says so.
  const [open] = await listWorkflows(fleet, 'cluster=shop');
  expect(await fleet.finished(open)).toMatchObject({
    state: 'failed',
    error: { hint: expect.any(String) },
  });

  // The agent comes back with its old key. The run that was due starts, and its cluster's alert ends.
  const serverKey = replies['/v1/server-key'].key;
  await fleet.startAgent('db-1', { ...agentFile(site, 'empty'), serverKey });
  const due = await waitFor('the due run', async () =>
    (await listWorkflows(fleet)).find(({ startedBy }) => startedBy === 'policy yearly'),
  );
  expect(await fleet.finished(due)).toMatchObject({ error: null, state: 'succeeded' });
  await waitFor('the end of the alert', () =>
    pager.deliveries
      .slice(waiting.length)
      .some(({ body }) => /cluster\.recovered.*"empty"/.test(body)),
  );
});

function replacingOrigin(reply, url: string) {
  for (const item of reply.items ?? []) item.origin &&= new URL(url).origin;
  return reply;
}

/**
 * One cluster in a plain directory, in a mirror of that, and in an encrypted bucket that locks. It has
 * a FULL, three accidents, a restore to before the last, an INCR, two ARCHs and a streamed tail.
 */
describe('what was added to format 1 after the first release', () => {
  async function expectWhole(site: Site, rows: string) {
    await site.json('validate', '--recheck');
    expect(
      (await site.json('show')).filter(({ status }) => status === 'OK').map(({ mode }) => mode),
    ).toEqual(['archive', 'archive', 'incremental', 'full']);
    expect(await site.json('events', '--since=2000')).toMatchObject([
      { kind: 'update', table: 'public.t', rows: 1100, timeline: 2 },
      { kind: 'drop-table', table: 'public.gone', timeline: 1 },
      { kind: 'delete', table: 'public.t', rows: 2000, timeline: 1 },
    ]);
    const copy = await site.restoreCopy();
    expect(await copy.value(`SELECT count(*) || ' up to ' || max(id) FROM t`)).toBe(rows);
    await copy.stop('immediate');
  }

  async function unpacked(sandbox: Sandbox, repository: string, env = {}) {
    unpack('format-1-additions', sandbox.root);
    const gone = new Cluster(inject('pgBin'), sandbox.path('gone'), await reservePort(), '', '');
    return new Site(sandbox, gone, repository, {
      ARCLOG_PATH: await sandbox.directory('archive'),
      ...env,
    });
  }

  it('opens in a directory, and in its mirror, which goes on', async () => {
    const sandbox = await testSandbox();
    const site = await unpacked(sandbox, sandbox.path('directory'));
    const mirror = through(site, sandbox.path('mirror'));
    expect(await site.json('mirror', mirror.repository)).toMatchObject({ backups: [] });
    for (const each of [site, mirror]) await expectWhole(each, '1102 up to 6002');
  });

  it.skipIf(!inject('parts').minio)('opens in a bucket, which goes on locking', async () => {
    const sandbox = await testSandbox();
    const minio = await lockingMinio(sandbox);
    const site = await unpacked(sandbox, minio.vault('shop'), {
      ...minio.env,
      PGMUSTER_PASSPHRASE: 'format one',
    });
    for (const path of filesUnder(sandbox.path('bucket'))) {
      const Key = `shop/${relative(sandbox.path('bucket'), path)}`;
      await minio.client.putObject({ Bucket, Key, Body: readFileSync(path) });
    }
    await expectWhole(site, '1104 up to 6004');

    const { id } = (await site.json('show')).at(-1);
    await site.json('unpin', id);
    const records = [...(await locksIn(minio, `shop/catalog/${id}`)).values()];
    expect(records.at(-1)).toBeGreaterThan(Date.now());
  });
});
