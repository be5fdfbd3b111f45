import { createHmac } from 'node:crypto';
import { renameSync, writeFileSync } from 'node:fs';

import { afterAll, beforeAll, expect, inject, it } from 'vitest';

import type { DeliveryDto } from '#api/webhooks/webhook.dto';

import { privateCertificates } from '../../sandbox/certificates.js';
import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { agentFile } from '../support/fleet.js';
import {
  SMTP_LOGIN,
  smtpSettings,
  startMailServer,
  startPagerDuty,
  startReceiver,
} from '../support/receivers.js';
import { Site, expectError } from '../support/site.js';

const PUBLIC_URL = 'https://pgmuster.test';

let sandbox: Sandbox;
let fleet: Fleet;
let smtp: Awaited<ReturnType<typeof startMailServer>>;
let pagerDuty: Awaited<ReturnType<typeof startPagerDuty>>;
let everything: Awaited<ReturnType<typeof startReceiver>>;
let testers: Awaited<ReturnType<typeof startReceiver>>;

const alerts = (...args: string[]) => fleet.command('alerts', ...args);
const subjects = () => smtp.mails.map(({ subject }) => subject);
const deliveries = async (name: string) =>
  (await fleet.get<{ items: DeliveryDto[] }>(`/v1/webhooks/${name}/deliveries?limit=1000`)).items;
const until = <T>(probe: () => T) => expect.poll(probe, { timeout: 120_000 });

/** Its policy is the quickest way to change the health of "shop". */
function makeShop(health: 'healthy' | 'warning' | 'critical') {
  return fleet.send('PUT', '/v1/policies/shop', {
    cluster: 'shop',
    backupsElsewhere: health !== 'warning',
    rpo: health === 'critical' ? '1s' : undefined,
  });
}

// The tests are chapters of one story.
beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  const certificates = privateCertificates(sandbox);
  smtp = await startMailServer(sandbox, certificates);
  pagerDuty = await startPagerDuty(sandbox);
  everything = await startReceiver(sandbox);
  testers = await startReceiver(sandbox);
  writeFileSync(sandbox.path('smtp.pass'), 'the old password\n');

  fleet = await Fleet.start(sandbox, {
    ...smtpSettings(smtp.port, certificates),
    PGMUSTER_SMTP_PASSWORD_FILE: sandbox.path('smtp.pass'),
    PGMUSTER_PUBLIC_URL: PUBLIC_URL,
    PGMUSTER_SELF_BACKUP: sandbox.path('self'),
    PGMUSTER_SELF_BACKUP_PASSPHRASE: 'a passphrase',
  });
  const site = await Site.create({ sandbox });
  await fleet.startAgent('db-1', agentFile(site, 'shop', { labels: { env: 'prod' } }));
  await fleet.startAgent('db-2', {
    clusters: { trial: { backupPath: sandbox.path('<!channel>'), labels: { env: 'test' } } },
  });
  await makeShop('healthy');
  await fleet.run('shop/backups', { mode: 'full' });
  await waitFor(
    'good health',
    async () => (await fleet.get<{ health }>('/v1/clusters/shop')).health.status === 'ok',
  );
  await fleet.server!.printed(
    /"cluster":"trial".*"health":"critical"|"health":"critical".*"cluster":"trial"/,
  );

  await waitFor(
    'a first copy',
    async () => (await fleet.get<{ state }>('/v1/self-backup')).state === 'ok',
  );
});
afterAll(() => sandbox[Symbol.asyncDispose]());

it('says why a test has not arrived, and takes a new password without a restart', async () => {
  await alerts('add', 'dba', 'mailto:dba@example.com', '-l', 'env=prod').succeeded();
  const refused = await alerts('test', 'dba').ended;
  expectError(refused, 'DELIVERY_FAILED', 15);
  expect(refused.stderr).toMatch(/Wrong password/);
  const listed = await alerts().ended;
  expect(listed.stdout).toMatch(/^dba +mail +mailto:dba@example.com +env=prod +failing: .*535/m);
  expect(listed.stderr).toContain('no alert tells of trial, (server)');

  writeFileSync(sandbox.path('smtp.pass'), `${SMTP_LOGIN.password}\n`);
  await alerts('test', 'dba').succeeded();
  expect(smtp.mails).toMatchObject([
    {
      subject: "[pgmuster] This is a test of pgmuster's alerts",
      recipients: ['dba@example.com'],
      isSecure: true,
    },
  ]);
  expect(JSON.parse(await alerts('deliveries', 'dba', '--json').succeeded())).toMatchObject([
    { type: 'test', state: 'sent' },
    { type: 'test', state: 'failed', error: expect.stringContaining('535') },
  ]);

  await fleet.send('POST', '/v1/webhooks', { name: 'typo', url: 'mailto:nobody@example.com' });
  await expect(fleet.send('POST', '/v1/webhooks/typo/test')).rejects.toThrow(/424.*No such user/);
  expect((await alerts('remove', 'typo').ended).stderr).toMatch(
    /not be told of the recovery of .*trial/,
  );
});

it('reads a key from standard input, and resolves its own test at PagerDuty', async () => {
  const env = { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token };
  const adding = Child.pgmuster('fleet alerts add pager - -l env=prod'.split(' '), env, {
    stdio: 'pipe',
  });
  adding.process.stdin!.end(`${pagerDuty.url}\n`);
  await adding.succeeded();
  await alerts('test', 'pager').succeeded();
  expect(pagerDuty.of('(test)')).toEqual(['info resolved']);

  expectError(await alerts('add', pagerDuty.url, 'swapped').ended, 'INVALID_ARGUMENT', 12);
  expectError(await alerts('test', 'pager', '-l', 'env=test').ended, 'INVALID_ARGUMENT', 12);
});

it('tells a new alert what is wrong already, but not one that is added as before', async () => {
  const body = { name: 'all', url: everything.url };
  const { secret } = await fleet.send<{ secret: string }>('POST', '/v1/webhooks', body);
  await alerts('add', 'testers', testers.url, '--slack', '-l', 'env=test').succeeded();
  await until(() => testers.events()[0]?.text).toMatch(/^trial is at risk:\n• .*&lt;!channel&gt;/);
  expect((await deliveries('all')).filter(({ cluster }) => cluster === 'trial')).toEqual([]);

  await alerts('test', 'all').succeeded();
  const { headers, body: sent } = everything.taken.find((one) => one.body.includes('(test)'))!;
  const signed = `${headers['webhook-id'] as string}.${headers['webhook-timestamp'] as string}.${sent}`;
  const hmac = createHmac('sha256', Buffer.from(secret.slice('whsec_'.length), 'base64'));
  expect(headers['webhook-signature']).toBe(`v1,${hmac.update(signed).digest('base64')}`);

  // The server's backup fails from here on, and that becomes an alert while the other tests run. Any
  // sooner, and it might be wrong already when "all" is added.
  renameSync(sandbox.path('self'), sandbox.path('self.away'));
});

it('pages again when a warning turns critical', async () => {
  await makeShop('warning');
  await until(() => pagerDuty.of('shop')).toEqual(['warning open']);
  await makeShop('critical');
  await until(() => pagerDuty.of('shop')).toEqual(['warning resolved', 'critical open']);
  expect(pagerDuty.alerts.at(-1)).toMatchObject({
    link: `${PUBLIC_URL}/clusters/shop`,
    payload: { class: 'RPO_MISSED', custom_details: { labels: { env: 'prod' } } },
  });

  await until(() => subjects().at(-1)).toMatch(/^\[pgmuster\] shop is at risk: /);
  expect(smtp.mails.at(-1)!.text).toContain(`Labels: env=prod\n${PUBLIC_URL}/clusters/shop`);
  expect(JSON.stringify(testers.events())).not.toContain('shop');
});

it('follows new labels, and still resolves where the trigger went', async () => {
  await fleet.send('PATCH', '/v1/clusters/shop/labels', { set: { env: 'test' } });
  await until(() => testers.events().at(-1).text).toMatch(/^shop is at risk/);

  testers.status = 503;
  await makeShop('healthy');
  await until(() => pagerDuty.of('shop')).toEqual(['warning resolved', 'critical resolved']);
  await until(() => subjects().at(-1)).toBe('[pgmuster] shop is healthy again');

  await until(async () => (await deliveries('testers'))[0]).toMatchObject({
    type: 'cluster.recovered',
    state: 'failing',
    error: 'it answered 503',
  });
  testers.status = 200;
  await until(() => testers.events().at(-1).text).toMatch(/^shop is healthy again/);

  // The next trouble is only the testers'.
  await makeShop('warning');
  await until(() => testers.events().at(-1).text).toMatch(/^shop is in need of attention/);
  expect((await deliveries('pager'))[0]).toMatchObject({ type: 'cluster.recovered' });
  expect(pagerDuty.of('trial')).toEqual([]);
});

it('ends the alert of a cluster that is retired', async () => {
  await fleet.send('PUT', '/v1/clusters/trial/retirement', {});
  await until(() => testers.events().at(-1).text).toMatch(/^trial is retired/);
});

it("tells alerts without a selector once that the server's backup fails, and that it works again", async () => {
  const ofServer = () => everything.events().filter(({ type }) => type.startsWith('server.'));
  await waitFor('the alert', () => ofServer().length > 0);
  renameSync(sandbox.path('self.away'), sandbox.path('self'));
  await until(ofServer).toMatchObject([
    {
      type: 'server.unhealthy',
      data: { cluster: '(server)', health: { reasons: [{ code: 'SELF_BACKUP_FAILING' }] } },
    },
    { type: 'server.recovered' },
  ]);
  expect(subjects().join()).not.toContain('server');
});

it('keeps only the last 100 deliveries, and no secret where it could be read', async () => {
  const ids: string[] = [];
  while (ids.length < 103) {
    ids.unshift((await fleet.send<DeliveryDto>('POST', '/v1/webhooks/all/test')).id);
  }
  expect((await deliveries('all')).map(({ id }) => id)).toEqual(ids.slice(0, 100));

  const paths = [
    'webhooks',
    'webhooks/pager/deliveries',
    'webhooks/dba/deliveries',
    'audit?limit=1000',
  ];
  const shown = JSON.stringify(await Promise.all(paths.map((path) => fleet.get(`/v1/${path}`))));
  for (const secret of [pagerDuty.key, SMTP_LOGIN.password, 'the old password', 'whsec_']) {
    expect(shown + fleet.server!.stderr).not.toContain(secret);
  }
});
