import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

import { afterAll, beforeAll, expect, inject, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { expectError, testSandbox } from '../support/site.js';

let sandbox: Sandbox;
let fleet: Fleet;

beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  fleet = await Fleet.start(sandbox);
  const entry = (env: string) => ({ backupPath: '/none', pgdata: '/none', labels: { env } });
  await fleet.startAgent('db-1', { clusters: { live: entry('prod') } });
  await fleet.startAgent('db-2', { clusters: { trial: entry('test') } });
});
afterAll(() => sandbox[Symbol.asyncDispose]());

async function client(name: string, ...options: string[]) {
  const token = (await fleet.command('tokens', 'create', name, ...options).succeeded()).trim();
  const call = (method: string, path: string, body?: object) =>
    fleet.request(method, `/v1/${path}`, body, { authorization: `Bearer ${token}` });
  return {
    token,
    status: async (...args: Parameters<typeof call>) => (await call(...args)).status,
    names: async (path: string, field = 'name') =>
      ((await (await call('GET', path)).json()) as { items }).items.map((item) => item[field]),
  };
}

it('lets each role do its part and no more', async () => {
  const clients = [
    await client('v', '--role=viewer'),
    await client('o', '--role=operator'),
    await client('a', '--role=admin'),
  ];
  const restore = await fleet.finished(await fleet.post('live/restores', { confirm: 'live' }));
  const expectStatuses = async (
    expected: number[],
    method: string,
    path: string,
    body?: object,
  ) => {
    for (const [i, { status }] of clients.entries()) {
      expect(await status(method, path, body), `${method} ${path} as ${'voa'[i]}`).toBe(
        expected[i],
      );
    }
  };

  await expectStatuses([200, 200, 200], 'GET', 'clusters/live');
  await expectStatuses([403, 202, 202], 'POST', 'clusters/live/backups', { mode: 'full' });
  await expectStatuses([403, 202, 202], 'POST', 'clusters/live/drills');
  await expectStatuses([403, 202, 202], 'POST', 'clusters/live/retentions', { dryRun: true });
  await expectStatuses([403, 403, 202], 'POST', 'clusters/live/retentions', { keepDataDays: 1 });
  await expectStatuses([403, 403, 202], 'POST', 'clusters/live/restores', { dryRun: true });
  await expectStatuses([403, 403, 400], 'POST', `workflows/${restore.id}/retry`);
  await expectStatuses([403, 403, 409], 'POST', `workflows/${restore.id}/cancel`);
  await expectStatuses([403, 403, 404], 'DELETE', 'clusters/live/backups/none/pin');
  await expectStatuses([403, 403, 200], 'PUT', 'policies/p', { selector: { env: 'none' } });
  for (const path of ['tokens', 'audit', 'webhooks']) {
    await expectStatuses([403, 403, 200], 'GET', path);
  }
});

it('shows a token with a selector nothing of other clusters, and lets it widen nothing', async () => {
  const { status, names } = await client('tester', '--role=admin', '--selector=env=test');
  const { id } = await fleet.post('live/backups', { mode: 'full' });
  expect(await status('POST', 'fleet/backups', { mode: 'full' })).toBe(202);

  expect([
    await names('clusters'),
    await names('agents'),
    await names('clusters?selector=env%3Dprod'),
  ]).toEqual([['trial'], ['db-2'], []]);
  expect(await names('workflows', 'cluster')).toEqual(['trial', null]);
  for (const path of [
    'clusters/live',
    'clusters/live/backups',
    ...['', '/logs', '/events'].map((end) => `workflows/${id}${end}`),
  ]) {
    expect(await status('GET', path), path).toBe(404);
  }
  expect(await status('POST', 'clusters/live/restores', { confirm: 'live' })).toBe(404);
  expect(await status('POST', 'fleet/backups', { mode: 'full', selector: { env: 'prod' } })).toBe(
    404,
  );
  expect(await status('POST', 'fleet/backups', { mode: 'full', selector: { toString: 'x' } })).toBe(
    404,
  );
  expect(await status('POST', 'tokens', { name: 'wider', role: 'admin' })).toBe(403);
  expect(await status('PUT', 'policies/p', { selector: {} })).toBe(403);
});

it('ends a session with its token, and takes no change by cookie from another origin', async () => {
  const { token, status } = await client('leaver', '--role=operator');
  const signedIn = await fleet.request(
    'POST',
    '/v1/session',
    {},
    { authorization: `Bearer ${token}` },
  );
  const [cookie] = signedIn.headers.getSetCookie();
  expect(cookie).toMatch(/HttpOnly; SameSite=Strict/);
  expect(cookie).not.toContain(token);

  const backUp = async (headers: object) =>
    (
      await fetch(`${fleet.url}/v1/clusters/live/backups`, {
        method: 'POST',
        body: '{"mode": "full"}',
        headers: { cookie: cookie.split(';')[0], ...headers },
      })
    ).status;
  expect([
    await backUp({ origin: fleet.url }),
    await backUp({ origin: 'http://127.0.0.1:1' }),
    await backUp({}),
  ]).toEqual([202, 403, 403]);

  await fleet.command('tokens', 'revoke', 'leaver').succeeded();
  expect([await status('GET', 'clusters'), await backUp({ origin: fleet.url })]).toEqual([
    401, 401,
  ]);
  expect(await fleet.command('tokens').succeeded()).toMatch(
    /^leaver +operator +- +[\d :-]{19} +[\d :-]{19}$/m,
  );
});

it('audits every change, the refused ones too, and keeps secrets out', async () => {
  const { token, status } = await client('audited', '--role=viewer');
  await status('POST', 'clusters/live/restores', { confirm: 'live' });
  await fleet.send('POST', '/v1/webhooks', { name: 'hook', url: 'http://127.0.0.1:1/hunter2' });
  const shown = await fleet.get('/v1/webhooks');
  await fleet.send('DELETE', '/v1/webhooks/hook');

  const items = await waitFor('the last status', async () => {
    const page = await fleet.get<{ items }>('/v1/audit?limit=4');
    return page.items.every((entry) => entry.status) && page.items;
  });
  expect(items.reverse()).toMatchObject([
    { method: 'POST', path: '/v1/tokens', body: { name: 'audited', role: 'viewer' }, status: 201 },
    {
      actor: 'audited',
      path: '/v1/clusters/live/restores',
      body: { confirm: 'live' },
      status: 403,
    },
    { path: '/v1/webhooks', status: 201 },
    { method: 'DELETE', status: 204, address: '127.0.0.1' },
  ]);
  const everything =
    JSON.stringify([items, shown, await fleet.get('/v1/tokens')]) + fleet.server!.stderr;
  expect(everything).not.toMatch(new RegExp(`hunter2|whsec_|${token}`));
});

it.each([
  [{}, /needs either/],
  [{ selector: { env: 1 } }, /selector must be/],
  [{ cluster: 'live', timezone: 'Mars/Olympus' }, /timezone must be/],
  [{ cluster: 'live', rpo: '15' }, /rpo must be/],
  [{ cluster: 'live', retention: { keepDaily: 0 } }, /keepDaily/],
  [{ cluster: 'live', schedules: { ful: '0 2 * * *' } }, /no field ..schedules.ful/],
  ...['', '2', '0 2 * *', '61 * * * *', '0 0 31 2 *', 'H 2 * * *'].map((full): [object, RegExp] => [
    { cluster: 'live', schedules: { full } },
    /schedules.full must be a cron/,
  ]),
])('refuses the policy %j', async (policy, message) => {
  await expect(fleet.send('PUT', '/v1/policies/bad', policy)).rejects.toThrow(message);
});

it('has every metric that the example alerts use', async () => {
  const metrics = await (await fleet.request('GET', '/metrics')).text();
  expect(metrics).toContain(
    'pgmuster_cluster_problem{cluster="live",code="REPOSITORY_UNREADABLE",severity="critical"} 1',
  );
  const used = readFileSync(`${PACKAGE_ROOT}/deploy/alerts.yml`, 'utf8').match(/pgmuster_\w+/g)!;
  expect(used.filter((name) => !metrics.includes(`# TYPE ${name} gauge`))).toEqual([]);
});

it('serves TLS, and turns repeated bad tokens away without locking good ones out', async () => {
  const own = await testSandbox();
  const [PGMUSTER_TLS_CERT, PGMUSTER_TLS_KEY] = [own.path('cert.pem'), own.path('key.pem')];
  const request =
    'req -x509 -newkey ed25519 -nodes -subj /CN=api -addext subjectAltName=IP:127.0.0.1'.split(' ');
  execFileSync('openssl', [...request, '-out', PGMUSTER_TLS_CERT, '-keyout', PGMUSTER_TLS_KEY], {
    stdio: 'ignore',
  });
  await expect(
    Fleet.start(own, { PGMUSTER_TLS_CERT, PGMUSTER_TLS_KEY: PGMUSTER_TLS_CERT }),
  ).rejects.toThrow(/cannot set TLS up/);

  const { url, token } = await Fleet.start(own, { PGMUSTER_TLS_CERT, PGMUSTER_TLS_KEY });
  const status = (env: object) =>
    Child.pgmuster(['fleet', 'status'], { PGMUSTER_URL: url, PGMUSTER_TOKEN: token, ...env }).ended;
  expectError(await status({}), 'CONNECTION_FAILED', 15);
  expect([
    url.slice(0, 6),
    (await status({ NODE_EXTRA_CA_CERTS: PGMUSTER_TLS_CERT })).code,
  ]).toEqual(['https:', 0]);

  const statuses = new Set();
  for (let i = 0; i < 12; i++) {
    statuses.add(
      (await fleet.request('GET', '/v1/agents', undefined, { authorization: `Bearer ${i}` }))
        .status,
    );
  }
  expect([...statuses]).toEqual([401, 429]);
  expect((await fleet.request('GET', '/v1/agents')).status).toBe(200);
});
