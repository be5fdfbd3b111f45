import { execFileSync, spawn } from 'node:child_process';
import { mkdirSync, readFileSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';

import { describe, expect, inject, it, onTestFinished } from 'vitest';

import { runningAsRoot } from '#common/files';
import { runningPostmaster } from '#postgres/server/postmaster';

import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import { S3Server, s3Error } from '../../sandbox/s3.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { snapshot, tripwire } from '../support/faults.js';
import { joinHost, lacks, listWorkflows } from '../support/fleet.js';
import {
  Site,
  createTable,
  expectError,
  insertRows,
  rowsOf,
  testSandbox,
} from '../support/site.js';
import { webhookReceiver } from '../support/webhook.js';

const RECOVER = ['--recover'];

function keptIn(place: string) {
  return { PGMUSTER_SELF_BACKUP: place, PGMUSTER_SELF_BACKUP_PASSPHRASE: 'a passphrase' };
}

function reaches(fleet: Fleet, state: string) {
  return waitFor(`the state "${state}"`, async () => {
    const status = await fleet.get<{ state; problem }>('/v1/self-backup');
    return status.state === state && status;
  });
}

/** Makes a token, and waits for a copy that has it and all that came before. */
async function savedToken(fleet: Fleet, name: string) {
  const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', { name, role: 'viewer' });
  const now = new Date().toISOString();
  await waitFor('a copy', async () => {
    const { savedAt } = await fleet.get<{ savedAt }>('/v1/self-backup');
    if (savedAt > now) return true;
    // A copy that began a moment too early may have the token already, and then no other is due.
    await fleet.send('POST', '/v1/fleet/apply', { limits: { fleet: 100 + (Date.now() % 800) } });
    return false;
  });
  return token;
}

async function statusFor(fleet: Fleet, token: string) {
  const headers = { authorization: `Bearer ${token}` };
  return (await fleet.request('GET', '/v1/clusters', undefined, headers)).status;
}

/** Kills the server and its database, and puts its home aside. Returns that. */
async function loseServer(fleet: Fleet, sandbox: Sandbox) {
  await fleet.server!.kill();
  await sandbox.stopServers(sandbox.path('api'));
  renameSync(sandbox.path('api'), sandbox.path('lost'));
  return sandbox.path('lost');
}

async function heardAgain(fleet: Fleet) {
  const since = new Date().toISOString();
  await waitFor('the agent', async () => {
    const { items } = await fleet.get<{ items }>('/v1/agents');
    return items[0].lastSeenAt > since && items[0].signed;
  });
}

describe.skipIf(lacks('Redis'))('with Redis', () => {
  it('brings a fleet back on a bare host, through every wrong step, and repeats nothing', async () => {
    const site = await Site.create();
    const { sandbox } = site;
    await site.sql(createTable('t', 100));
    const redis = await startRedis(sandbox);
    const place = sandbox.path('self');
    const fleet = await Fleet.start(sandbox, { PGMUSTER_QUEUE_URL: redis.url, ...keptIn(place) });
    const agent = await joinHost(fleet, site);
    const receiver = await webhookReceiver(200);
    await fleet.send('POST', '/v1/webhooks', { name: 'chat', url: receiver.url });
    await fleet.send('PUT', '/v1/policies/shop', { cluster: 'shop', rpo: '1d' });
    await fleet.run('shop/backups', { mode: 'full' });
    await fleet.run('shop/backups', { mode: 'full' });
    const drill = await fleet.run('shop/drills');
    const revoked = await fleet.send<{ token }>('POST', '/v1/tokens', {
      name: 'old',
      role: 'admin',
    });
    await fleet.send('DELETE', '/v1/tokens/old');

    // Had these two run, the second backup would be the only one, and the later rows gone.
    agent.process.kill('SIGSTOP');
    const open = [
      await fleet.post('shop/restores', { confirm: 'shop', start: true }),
      await fleet.post('shop/retentions', { keepDataGenerations: 1 }),
    ];
    const token = await savedToken(fleet, 'grafana');
    const paths = ['server-key', 'tokens', 'policies', `workflows/${drill.id}`];
    const state = () =>
      Promise.all([...paths, `workflows/${drill.id}/logs`].map((path) => fleet.get(`/v1/${path}`)));
    const before = await state();
    const lostHome = await loseServer(fleet, sandbox);
    await redis.server.kill();
    await startRedis(sandbox, { port: redis.port });
    agent.process.kill('SIGCONT');
    await site.sql(insertRows('t', 101, 200));
    const [stored, agentFile] = [snapshot(place), readFileSync(sandbox.path('db-1.yaml'))];
    const startedAt = await site.cluster.value('SELECT pg_postmaster_start_time()::text');

    await fleet.startServer();
    expect((await reaches(fleet, 'failing')).problem.hint).toMatch('pgmuster server --recover');
    expect((await fleet.command('status').ended).stderr).toMatch("holds another server's backup");
    await fleet.server!.kill('SIGTERM');
    for (const [env, code, exit] of [
      [{ PGMUSTER_SELF_BACKUP_PASSPHRASE: 'wrong' }, 'WRONG_PASSPHRASE', 12],
      [{ PGMUSTER_SELF_BACKUP: `${place}-typo` }, 'NO_USABLE_BACKUP', 21],
    ] as const) {
      expectError(await fleet.launchServer(env, RECOVER).ended, code, exit);
    }
    expect(snapshot(place)).toEqual(stored);

    await fleet.startServer({}, RECOVER);
    expect(fleet.server!.stdout).toMatch(`closed the restore of shop that was open: ${open[0].id}`);
    expect(await state()).toEqual(before);
    expect([await statusFor(fleet, token), await statusFor(fleet, revoked.token)]).toEqual([
      200, 401,
    ]);
    expect(await fleet.get('/v1/webhooks')).toMatchObject({ items: [{ name: 'chat' }] });
    expect(JSON.stringify(await fleet.get('/v1/audit'))).toMatch('/v1/clusters/shop/restores');
    expect(await fleet.get('/v1/clusters/shop')).toMatchObject({
      policy: 'shop',
      lastDrill: { workflowId: drill.id, passed: true },
    });

    await heardAgain(fleet);
    await fleet.run('shop/backups', { mode: 'incremental' });
    for (const { id } of open) {
      expect(await fleet.get(`/v1/workflows/${id}`)).toMatchObject({
        state: 'failed',
        error: { code: 'SERVER_LOST' },
      });
    }
    // The copy shows it as not begun, which proves nothing.
    expect(await fleet.get(`/v1/workflows/${open[0].id}`)).toMatchObject({
      result: { left: { cluster: 'unknown', server: 'unknown' } },
    });
    expect(await listWorkflows(fleet)).toHaveLength(6);
    expect(await fleet.get('/v1/clusters/shop')).toMatchObject({
      lastDrill: { workflowId: drill.id },
    });
    expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);
    expect((await fleet.get<{ items }>('/v1/clusters/shop/backups')).items).toHaveLength(3);
    expect(await site.cluster.value('SELECT pg_postmaster_start_time()::text')).toBe(startedAt);
    expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
    expect([agent.running, readFileSync(sandbox.path('db-1.yaml'))]).toEqual([true, agentFile]);

    // The lost server comes back, with its restore still open.
    const old = { PGMUSTER_HOME: lostHome };
    expectError(await fleet.launchServer(old).ended, 'SERVER_REPLACED', 10);
    expectError(await fleet.launchServer(old, RECOVER).ended, 'CONFLICT', 12);

    // The flag is left in the unit file, and the store is away at the next start.
    const later = await savedToken(fleet, 'later');
    await fleet.server!.kill('SIGTERM');
    renameSync(place, `${place}.away`);
    await fleet.startServer({}, RECOVER);
    expect(fleet.server!.stdout).toMatch('--recover does nothing');
    expect(await statusFor(fleet, later)).toBe(200);
    expect((await reaches(fleet, 'failing')).problem.hint).toMatch('Mount it again');
  });

  it('serves several instances on a database of their own, and survives kills', async () => {
    const sandbox = await testSandbox();
    const cluster = await Cluster.create(sandbox, inject('pgBin'), 'database', {
      template: inject('template'),
      settings: { archive_mode: 'off', fsync: 'off' },
    });
    await cluster.sql(['CREATE ROLE api LOGIN', 'CREATE DATABASE old OWNER api TEMPLATE postgres']);
    await cluster.sql('CREATE DATABASE new OWNER api TEMPLATE postgres');
    const on = (database: string, home: string) => ({
      PGMUSTER_DATABASE_URL: `postgres://api@127.0.0.1:${cluster.port}/${database}`,
      PGMUSTER_HOME: sandbox.path(home),
    });
    const place = sandbox.path('self');
    const fleet = await Fleet.start(sandbox, {
      PGMUSTER_QUEUE_URL: (await startRedis(sandbox)).url,
      ...keptIn(place),
      ...on('old', 'a'),
    });
    await fleet.send('PUT', '/v1/policies/often', {
      selector: {},
      schedules: { full: '0 0 1 1 *' },
    });
    await savedToken(fleet, 'first');
    await fleet.server!.kill();

    // Before a part is there, before the copy is, and before the database has heard that it is.
    for (const step of [
      'rename .*server-parts',
      'link .*server-copies',
      'unlink .*server-copies',
    ]) {
      await cluster.sql(`UPDATE pgmuster.audit SET path = '${step}'`, 'old');
      const { stderr } = await fleet.launchServer(tripwire('SIGKILL', step)).ended;
      expect(stderr).toMatch('tripped');
    }
    expect(await fleet.launchServer({}, [...RECOVER, '--dry-run']).succeeded()).toMatch(
      /^would recover.*\ntokens: 1, policies: 1,/,
    );

    const other = fleet.launchServer(on('old', 'b'));
    await fleet.startServer();
    await other.printed(/listening/);
    const token = await savedToken(fleet, 'second');
    await reaches(fleet, 'ok');
    expect(await (await fleet.request('GET', '/metrics')).text()).toMatch('self_backup_ok 1');
    const key = await fleet.get('/v1/server-key');
    await fleet.server!.kill();
    other.process.kill('SIGSTOP');

    // A recovery is killed when it has loaded the small tables, and waits for the history.
    const parts = `${place}/server-parts`;
    renameSync(parts, `${parts}.away`);
    mkdirSync(parts);
    execFileSync('mkfifo', readdirSync(`${parts}.away`), { cwd: parts });
    const doomed = fleet.launchServer(on('new', 'c'), RECOVER);
    await cluster.waitUntil(
      `EXISTS (SELECT FROM pg_stat_activity WHERE datname = 'new' AND state = 'idle in transaction' AND query ~ 'INSERT INTO "pgmuster"."audit"')`,
    );
    await doomed.kill();
    rmSync(parts, { recursive: true });
    renameSync(`${parts}.away`, parts);
    expect(await cluster.sql('SELECT FROM pgmuster.tokens', 'new')).toEqual([]);

    // Both new instances have the flag, and one of the old ones has only been cut off.
    const twin = fleet.launchServer(on('new', 'd'), RECOVER);
    await fleet.startServer(on('new', 'c'), RECOVER);
    await twin.printed(/listening/);
    expect((twin.stdout + fleet.server!.stdout).match(/^recovered the server/gm)).toHaveLength(1);
    expect([await statusFor(fleet, token), await fleet.get('/v1/server-key')]).toEqual([200, key]);
    expectError(await other.kill('SIGCONT'), 'SERVER_REPLACED', 10);
    await reaches(fleet, 'ok');
  });
});

it('keeps its backup in a bucket through an outage, and brings the embedded queue back where it was', async () => {
  const site = await Site.create();
  const { sandbox } = site;
  const bucket = await S3Server.start(sandbox);
  const passphraseFile = sandbox.path('passphrase');
  writeFileSync(passphraseFile, 'a passphrase\n');
  const fleet = await Fleet.start(sandbox, {
    ...bucket.env,
    PGMUSTER_SELF_BACKUP: bucket.address('server'),
    PGMUSTER_SELF_BACKUP_PASSPHRASE_FILE: passphraseFile,
  });
  await joinHost(fleet, site);
  await reaches(fleet, 'ok');

  bucket.fault = () => Promise.resolve(s3Error(503, 'ServiceUnavailable'));
  const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', {
    name: 'meanwhile',
    role: 'viewer',
  });
  await reaches(fleet, 'failing');
  expect(await (await fleet.request('GET', '/metrics')).text()).toMatch('self_backup_ok 0');
  const elsewhere = { PGMUSTER_HOME: sandbox.path('elsewhere') };
  expectError(await fleet.launchServer(elsewhere, RECOVER).ended, 'STORAGE_UNAVAILABLE', 10);
  bucket.fault = undefined;
  await reaches(fleet, 'ok');

  const queueUrl = await fleet.queueUrl();
  await loseServer(fleet, sandbox);
  await fleet.startServer({}, RECOVER);
  expect([await fleet.queueUrl(), await statusFor(fleet, token)]).toEqual([queueUrl, 200]);
  await heardAgain(fleet);
  await fleet.run('shop/backups', { mode: 'full' });
});

it('starts after a power cut, when another process has the id of its embedded server', async () => {
  const sandbox = await testSandbox();
  const fleet = await Fleet.start(sandbox);
  const token = (await fleet.send<{ token }>('POST', '/v1/tokens', { name: 'a', role: 'viewer' }))
    .token;
  const pgdata = sandbox.path('api', 'database', 'data');
  const pidFile = readFileSync(`${pgdata}/postmaster.pid`, 'utf8');
  await fleet.server!.kill();
  await sandbox.stopServers();
  expect(await runningPostmaster(pgdata)).toBeUndefined();

  const stranger = spawn('sleep', ['600'], runningAsRoot() ? { uid: 54_321 } : {});
  onTestFinished(() => void stranger.kill());
  writeFileSync(`${pgdata}/postmaster.pid`, pidFile.replace(/^\d+/, String(stranger.pid)));
  await fleet.startServer();
  expect([await statusFor(fleet, token), stranger.signalCode]).toEqual([200, null]);
});

it.each([
  [{ PGMUSTER_SELF_BACKUP: '/somewhere' }, [], 'PASSPHRASE_REQUIRED'],
  [keptIn('relative/path'), [], 'INVALID_SETTINGS'],
  [{}, RECOVER, 'INVALID_SETTINGS'],
  [{}, ['--dry-run'], 'INVALID_ARGUMENT'],
])('refuses to start with %j and %j', async (env, args, code) => {
  const sandbox = await testSandbox();
  const all = { PGMUSTER_HOME: sandbox.path('api'), PGMUSTER_PORT: '0', ...env };
  expectError(await sandbox.use(Child.pgmuster(['server', ...args], all)).ended, code, 12);
});
