import { generateKeyPairSync } from 'node:crypto';

import pg from 'pg';
import { afterAll, beforeAll, expect, inject, it } from 'vitest';

import { formatPublicKey } from '#workflows/signing';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { expectError, testSandbox } from '../support/site.js';

let sandbox: Sandbox;
let fleet: Fleet;

beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  fleet = await Fleet.start(sandbox);
  const entry = {
    backupPath: sandbox.path('none'),
    pgdata: sandbox.path('none-either'),
    password: 'hunter2',
  };
  await fleet.startAgent('db-1', { clusters: { a: entry, b: entry, c: entry } });
});
afterAll(() => sandbox[Symbol.asyncDispose]());

async function expectProblem(request: Promise<Response>, status: number, code: string) {
  const response = await request;
  const problem = await response.json();
  expect(problem).toMatchObject({
    status,
    code,
    detail: expect.any(String),
    hint: expect.any(String),
    facts: expect.any(Object),
  });
  expect([response.status, response.headers.get('content-type')]).toEqual([
    status,
    'application/problem+json; charset=utf-8',
  ]);
  return problem as { detail: string };
}

const post = (path: string, body?: unknown, headers = {}) =>
  fleet.request('POST', `/v1/clusters/${path}`, body, headers);

it('documents every route, and wants a token on each but the health check, the invited join and single sign-on', async () => {
  const document = (await (await fetch(`${fleet.url}/openapi.json`)).json()) as {
    paths: object;
    components;
  };
  const routes = Object.entries(document.paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => [method.toUpperCase(), path]),
  );
  expect(routes.map((route) => route.join(' '))).toEqual(
    expect.arrayContaining(['POST /v1/clusters/{name}/restores', 'GET /v1/workflows/{id}']),
  );
  expect(document.components.schemas.BackupRequestDto.required).toEqual(['mode']);

  for (const [method, path] of routes.filter(
    ([, route]) => !/^\/(healthz|v1\/join|v1\/sso(\/start|\/finish)?)$/.test(route),
  )) {
    await expectProblem(fetch(fleet.url + path, { method }), 401, 'UNAUTHORIZED');
  }
  expect(await (await fetch(`${fleet.url}/healthz`)).json()).toEqual({ status: 'ok' });
});

it.skipIf(!inject('parts').browser)('shows its routes at /docs in a browser', async () => {
  const quiet = [
    '--disable-gpu',
    '--disable-quic',
    '--no-first-run',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
  ];
  const args = [
    '--headless',
    ...quiet,
    ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    `--user-data-dir=${sandbox.path('browser')}`,
    '--virtual-time-budget=20000',
    '--dump-dom',
  ];
  const browser = sandbox.use(
    new Child(inject('parts').browser!, [...args, `${fleet.url}/docs`], {
      env: { PATH: process.env.PATH, HOME: sandbox.root },
    }),
  );
  expect(await browser.succeeded()).toContain('Restore in place or as a copy');
});

it.each([
  ['backups', {}, /mode must be one of/],
  ['backups', undefined, /mode must be one of/],
  ['backups', { mode: 'FULL' }, /mode must be one of/],
  ['backups', { mode: 'full', rescan: 'yes' }, /rescan must be a boolean/],
  ['backups', '{"mode":', /cannot read the request/],
  ['backups', '[]', /JSON object/],
  ['backups', `${'{"a":'.repeat(5000)}1${'}'.repeat(5000)}`, /nests too deeply/],
  ['retentions', { keepDataGenerations: 0 }, /must not be less than 1/],
  ['retentions', { keepDataDays: null }, /keepDataDays/],
  ['restores', { confirm: 'a', dryrun: true }, /no field "dryrun"/],
  ['restores', { confirm: 'a', target: { tme: 'x' } }, /no field "target.tme"/],
  ['restores', { confirm: 'a', target: '2026-01-01T00:00:00Z' }, /target must be an object/],
  ['restores', { confirm: 'a', target: [] }, /target must be an object/],
  ['restores', { confirm: 'a', target: { timeline: 0 } }, /target.timeline/],
  ['restores', { pgdata: 'relative' }, /absolute path/],
  ['restores', { pgdata: '/x', tablespaceMapping: [{ from: '/a' }] }, /tablespaceMapping.0.to/],
])('refuses a bad body for %s, case %#', async (route, body, detail) => {
  expect((await expectProblem(post(`a/${route}`, body), 400, 'INVALID_REQUEST')).detail).toMatch(
    detail,
  );
});

it('refuses other bad requests, and starts no workflow for any', async () => {
  await expectProblem(post('nope/backups', { mode: 'full' }), 404, 'CLUSTER_NOT_FOUND');
  await expectProblem(post("x'%00/backups", { mode: 'full' }), 404, 'CLUSTER_NOT_FOUND');
  await expectProblem(post('%E0%A4%A/backups', { mode: 'full' }), 400, 'INVALID_REQUEST');
  await expectProblem(post('a/restores', { agent: 'db-9', confirm: 'a' }), 404, 'AGENT_NOT_FOUND');
  await expectProblem(post('a/restores', {}), 400, 'CONFIRMATION_REQUIRED');
  await expectProblem(post('a/restores', { confirm: 'b' }), 400, 'CONFIRMATION_REQUIRED');
  await expectProblem(
    post('a/restores', { confirm: 'a', target: { time: '2026-01-01 10:00:00' } }),
    400,
    'INVALID_ARGUMENT',
  );
  await expectProblem(
    post('a/restores', { confirm: 'a', target: { xid: 5, lsn: '0/1' } }),
    400,
    'INVALID_ARGUMENT',
  );
  await expectProblem(
    post('a/validations', { backupId: '20260101T000000Z-000000' }),
    404,
    'NOT_FOUND',
  );
  await expectProblem(post('a/backups', { mode: 'x'.repeat(1_000_000) }), 413, 'BODY_TOO_LARGE');
  await expectProblem(fleet.request('GET', '/v1/nothing'), 404, 'NOT_FOUND');
  await expectProblem(fleet.request('GET', '/v1/workflows/17'), 404, 'NOT_FOUND');
  await expectProblem(fleet.request('GET', '/v1/workflows?cursor=x'), 400, 'INVALID_REQUEST');
  await expectProblem(fleet.request('GET', '/v1/clusters?limit=0'), 400, 'INVALID_REQUEST');

  expect(await fleet.get('/v1/workflows')).toEqual({ items: [], nextCursor: null });
});

it('pages its lists, and says why a repository cannot be read', async () => {
  const first = await fleet.get<{ items; nextCursor }>('/v1/clusters?limit=2');
  expect(first.items).toMatchObject([
    { name: 'a', problem: { code: 'REPOSITORY_NOT_FOUND' } },
    { name: 'b' },
  ]);
  expect(await fleet.get(`/v1/clusters?limit=2&cursor=${first.nextCursor}`)).toMatchObject({
    items: [{ name: 'c' }],
    nextCursor: null,
  });
  expect(await fleet.get('/v1/agents')).toMatchObject({
    items: [{ name: 'db-1', online: true, clusters: ['a', 'b', 'c'] }],
  });
});

it('starts one workflow for one Idempotency-Key', async () => {
  const key = { 'idempotency-key': 'k1', 'content-type': 'application/x-www-form-urlencoded' };
  const responses = await Promise.all(
    [1, 2, 3].map(() => post('b/backups', { mode: 'full' }, key)),
  );
  expect(responses.map(({ status }) => status)).toEqual([202, 202, 202]);
  await expectProblem(post('b/backups', { mode: 'archive' }, key), 422, 'IDEMPOTENCY_KEY_REUSED');

  const { items } = await fleet.get<{ items }>('/v1/workflows?cluster=b');
  for (const response of responses) {
    expect([await response.json()]).toMatchObject(items.map(({ id }) => ({ id })));
  }
  expect((await fleet.finished(items[0])).error).toMatchObject({ code: 'REPOSITORY_NOT_FOUND' });
});

it('gives agents a role that reaches only the queue, which holds no secret', async () => {
  const url = await fleet.queueUrl();
  const connect = async (connectionString: string) => {
    const client = new pg.Client({ connectionString });
    await client.connect();
    return client;
  };
  await expect(connect(url.replace(/queue$/, 'postgres'))).rejects.toThrow(/permission denied/);
  await expect(connect(url.replace(/:\w+@/, ':wrong@'))).rejects.toThrow(
    /password authentication failed/,
  );

  await fleet.finished(await fleet.post('c/backups', { mode: 'full' }));
  const client = await connect(url);
  const jobs = JSON.stringify((await client.query('SELECT * FROM bullmq.job')).rows);
  await client.end();
  expect(jobs).toContain('backup.preflight');
  expect(jobs + fleet.server!.stdout + fleet.server!.stderr).not.toMatch(
    new RegExp(`hunter2|${fleet.token}|${new URL(url).password}`),
  );
});

it('refuses the jobs of a server with another key', async () => {
  const serverKey = formatPublicKey(generateKeyPairSync('ed25519').privateKey);
  await fleet.startAgent('db-2', {
    serverKey,
    clusters: { d: { backupPath: '/none', pgdata: '/none' } },
  });
  expect(
    (await fleet.finished(await fleet.post('d/backups', { mode: 'full' }))).error,
  ).toMatchObject({ code: 'JOB_REFUSED' });
});

it('makes an admin token at its first start, shows it once, and comes back after a SIGKILL', async () => {
  const home = (await testSandbox()).path('home');
  const env = { PGMUSTER_HOME: home, PGMUSTER_PORT: '0' };
  const start = async () => {
    const server = sandbox.use(Child.pgmuster(['server'], env));
    return { server, url: (await server.printed(/listening on (\S+)\n/))[1] };
  };

  const first = await start();
  const token = /admin token.*: (\S+)/.exec(first.server.stdout)![1];
  expectError(await Child.pgmuster(['server'], env).ended, 'LOCKED', 23);
  await first.server.kill();

  const second = await start();
  expect(second.server.stdout).not.toContain('token');
  expect(
    (await fetch(`${second.url}/v1/agents`, { headers: { authorization: `Bearer ${token}` } }))
      .status,
  ).toBe(200);
  expect(await second.server.kill('SIGTERM')).toMatchObject({ code: 0 });
});

it('explains settings that cannot work, without their passwords', async () => {
  const home = (await testSandbox()).path('home');
  const failure = (env: object) =>
    Child.pgmuster(['server'], { PGMUSTER_HOME: home, PGMUSTER_PORT: '0', ...env }).ended;
  const closed = `127.0.0.1:${await reservePort()}`;

  expectError(await failure({ PGMUSTER_PORT: 'http' }), 'INVALID_SETTINGS', 12);
  expectError(await failure({ PGMUSTER_PORT: new URL(fleet.url).port }), 'INVALID_SETTINGS', 12);
  for (const [env, code, exitCode] of [
    [{ PGMUSTER_QUEUE_URL: `redis://:hunter2@${closed}` }, 'QUEUE_UNAVAILABLE', 10],
    [{ PGMUSTER_DATABASE_URL: `postgres://u:hunter2@${closed}/d` }, 'CONNECTION_FAILED', 15],
  ] as const) {
    const outcome = await failure(env);
    expectError(outcome, code, exitCode);
    expect(outcome.stderr).not.toContain('hunter2');
  }
});
