import { generateKeyPairSync } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';

import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { describe, expect, inject, it, onTestFinished } from 'vitest';
import { parse } from 'yaml';

import { PACKAGE_ROOT } from '#common/installation';
import { sendReport } from '#workflows/reports';

import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import { waitFor } from '../../sandbox/wait.js';
import {
  agentFile,
  invitation,
  joinHost,
  lacks,
  startFleet,
  startJoined,
} from '../support/fleet.js';
import { Site, createTable, expectError, rowsOf, testSandbox } from '../support/site.js';

function agentsOf(fleet: Fleet) {
  return fleet.get<{ items }>('/v1/agents').then(({ items }) => items);
}

it('joins a server that does not archive yet, sets that up only when told, and can be run again', async () => {
  const sandbox = await testSandbox();
  const cluster = await Cluster.create(sandbox, inject('pgBin'), 'main', {
    template: inject('template'),
    settings: { archive_mode: 'off', archive_command: '', fsync: 'off' },
  });
  await cluster.sql(createTable('t', 100));
  const fleet = await startFleet(sandbox, 'PostgreSQL');
  const [config, root] = [sandbox.path('db-1.yaml'), await sandbox.directory('backups')];
  const line = [
    ...(await invitation(fleet, '-l', 'env=prod')),
    '-D',
    cluster.pgdata,
    '--config',
    config,
    '--agent',
    'db-1',
  ];
  const join = (...args: string[]) => new Child(inject('executable'), [...line, ...args]).ended;
  const named = ['--cluster-name', 'shop', '--backup-root', root];
  const startedAt = await cluster.value('SELECT pg_postmaster_start_time()::text');

  expect((await join()).stderr).toMatch(/the repository for ".*" is not known[^]*--backup-root/);
  expect((await join(...named, '--dry-run')).stdout).toBe(
    `shop: ${cluster.pgdata}, with the repository ${root}/shop (would be made)\n`,
  );
  expect([existsSync(config), existsSync(`${root}/shop`)]).toEqual([false, false]);

  expectError(await join(...named), 'CLUSTER_NOT_READY', 10);
  expect(readFileSync(`${cluster.pgdata}/postgresql.auto.conf`, 'utf8')).not.toMatch('archive');
  expect(statSync(config)).toMatchObject({ mode: 0o100600, uid: statSync(cluster.pgdata).uid });
  const first = readFileSync(config, 'utf8');
  expect(parse(first).clusters.shop.labels).toEqual({ env: 'prod' });
  writeFileSync(config, first.replace('env: prod', 'env: test\n      team: shop # mine'));
  expect((await join('--configure')).stderr).toMatch(
    /label env=prod, not env=test[^]*takes effect when you restart/,
  );
  expect(await cluster.value('SELECT pg_postmaster_start_time()::text')).toBe(startedAt);

  await cluster.stop();
  await cluster.start();
  const written = readFileSync(config, 'utf8');
  expect(await join()).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/adopted[^]*ok +archiving/),
  });
  expect(readFileSync(config, 'utf8')).toBe(written);
  expect(written).toMatch('# mine');

  const agent = await startJoined(fleet, sandbox, 'db-1');
  expect(await fleet.get('/v1/clusters/shop')).toMatchObject({
    labels: { env: 'prod', team: 'shop' },
  });
  await fleet.run('shop/backups', { mode: 'full' });
  const site = new Site(sandbox, cluster, `${root}/shop`);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(cluster, 't'));

  writeFileSync(config, `${written}    keepDataDais: 3\n`);
  agent.process.kill('SIGHUP');
  await agent.printed(/keeping the old settings.*keepDataDais/);
  await fleet.run('shop/backups', { mode: 'incremental' });
  writeFileSync(config, `${written}  second:\n    backupPath: ${root}/shop\n`);
  agent.process.kill('SIGHUP');
  await waitFor('the second cluster', async () => (await agentsOf(fleet))[0].clusters.length === 2);

  // A further member takes the cluster's labels, which its policy goes by.
  const second = ['-D', cluster.pgdata, '--config', sandbox.path('db-2.yaml'), '--agent', 'db-2'];
  await new Child(inject('executable'), [
    ...(await invitation(fleet, 'shop')),
    ...second,
  ]).succeeded();
  expect(parse(readFileSync(sandbox.path('db-2.yaml'), 'utf8')).clusters.shop.labels).toEqual({
    env: 'prod',
    team: 'shop',
  });
  expect(JSON.stringify(await fleet.get('/v1/audit'))).not.toMatch(line[3]);
});

it("keeps an invitation's labels in the file, for a new server that has no backup of the old", async () => {
  const site = await Site.create();
  const { sandbox, cluster, repository } = site;
  const fleet = await startFleet(sandbox, 'PostgreSQL');
  const place = ['-D', cluster.pgdata, '-B', repository, '--config', sandbox.path('db-1.yaml')];
  const join = async (...labels: string[]) =>
    Child.pgmuster([
      ...(await invitation(fleet, 'shop', '--agent', 'db-1', ...labels)),
      ...place,
    ]).succeeded();
  await join('-l', 'env=prod,tier=1');

  await fleet.server!.kill('SIGTERM');
  rmSync(sandbox.path('api'), { recursive: true });
  const file = readFileSync(sandbox.path('db-1.yaml'), 'utf8');
  writeFileSync(sandbox.path('db-1.yaml'), file.replaceAll(/^(serverKey|queue):.*\n/gm, ''));
  await fleet.startServer();
  await fleet.send('PUT', '/v1/policies/production', { selector: { env: 'prod' } });
  await join();
  await startJoined(fleet, sandbox, 'db-1');
  expect(await fleet.get('/v1/clusters/shop')).toMatchObject({
    labels: { env: 'prod', tier: '1' },
    policy: 'production',
  });
});

it("finds Debian's clusters and the servers that run, and not the API's own", async () => {
  const site = await Site.create();
  const { sandbox } = site;
  const stopped = await Site.create({ sandbox, name: 'stopped' });
  await stopped.cluster.stop();
  mkdirSync(sandbox.path('etc', '17', 'sales'), { recursive: true });
  writeFileSync(
    sandbox.path('etc', '17', 'sales', 'postgresql.conf'),
    `data_directory = '${stopped.cluster.pgdata}'\n`,
  );
  await startFleet(sandbox, 'PostgreSQL');

  const script = `import { discoverClusters } from '${PACKAGE_ROOT}/dist/apps/cli/src/join/discovery.js'; console.log(JSON.stringify(await discoverClusters()))`;
  const env = { PG_CLUSTER_CONF_ROOT: sandbox.path('etc') };
  const found = JSON.parse(
    await new Child(process.execPath, ['--input-type=module', '-e', script], { env }).succeeded(),
  );
  expect(found.filter(({ pgdata }) => pgdata.startsWith(sandbox.root))).toEqual([
    {
      pgdata: stopped.cluster.pgdata,
      localName: 'sales',
      pgconfPath: sandbox.path('etc', '17', 'sales'),
      pgBin: '/usr/lib/postgresql/17/bin',
    },
    { pgdata: site.cluster.pgdata, pgBin: expect.stringMatching(/bin$/) },
  ]);
});

it("hands no host a queue URL that opens the API's database", async () => {
  const { sandbox, cluster } = await Site.create();
  const fleet = await Fleet.start(sandbox, {
    PGMUSTER_DATABASE_URL: `postgres://postgres@127.0.0.1:${cluster.port}/postgres`,
  });
  expect((await fleet.command('invite').ended).stderr).toMatch(
    /CONFLICT[^]*PGMUSTER_AGENT_QUEUE_URL/,
  );
});

describe.skipIf(lacks('Redis'))('among other hosts', () => {
  it('gets a user of a Redis without FUNCTION, and gets it back when Redis has been rebuilt', async () => {
    const site = await Site.create();
    const { sandbox } = site;
    const args = ['--rename-command', 'FUNCTION', ''];
    const { server, port, url } = await startRedis(sandbox, { args });
    const fleet = await Fleet.start(sandbox, { PGMUSTER_QUEUE_URL: url });
    await joinHost(fleet, site);
    const { queue } = parse(readFileSync(sandbox.path('db-1.yaml'), 'utf8'));
    expect(queue).toMatch('redis://pgmuster-agent-db-1:');

    await server.kill();
    await startRedis(sandbox, { port, args });
    await fleet.run('shop/backups', { mode: 'full' });

    const admin = new Redis(url);
    onTestFinished(() => admin.disconnect());
    const rules = () => admin.call('ACL', 'GETUSER', 'pgmuster-agent-db-1').then(String);
    const right = await rules();
    await admin.call('ACL', 'SETUSER', 'pgmuster-agent-db-1', 'resetpass', '>another');
    await waitFor('the right password', async () => (await rules()) === right);
  });

  it("takes an invitation once, and neither another's name, clusters nor queues", async () => {
    const site = await Site.create();
    const { sandbox } = site;
    const other = await Site.create({ sandbox, name: 'other' });
    const fleet = await startFleet(sandbox, 'Redis');
    await joinHost(fleet, site);
    await fleet.startAgent('old', agentFile(other, 'legacy'));

    const join = (line: string[], agent: string, name: string) =>
      Child.pgmuster([
        ...line,
        '-D',
        other.cluster.pgdata,
        '-B',
        other.repository,
        '--config',
        sandbox.path(`${agent}.yaml.new`),
        '--agent',
        agent,
        '--cluster-name',
        name,
      ]).ended;
    const [line, brief] = [await invitation(fleet), await invitation(fleet, '--expires-in', '1s')];
    for (const [agent, name, refusal] of [
      ['db-1', 'mine', /another agent called db-1/],
      ['old', 'mine', /another agent called old/],
      ['db-2', 'shop', /other agents serve a cluster called "shop"/],
      ['db-2', 'legacy', /fleet invite legacy/],
    ] as const) {
      expect((await join(line, agent, name)).stderr).toMatch(refusal);
    }
    expect((await join(await invitation(fleet, '--agent', 'db-1'), 'db-1', 'mine')).stderr).toMatch(
      'stop that agent first',
    );
    expect((await join(line, 'db-2', 'mine')).code).toBe(0);
    expect((await join(line, 'db-3', 'third')).stderr).toMatch('has been used');
    await waitFor('it to expire', async () =>
      /expired/.test((await join([...brief, '--dry-run'], 'db-3', 'third')).stderr),
    );
    expect(
      (
        await fleet.request('GET', '/v1/clusters', undefined, {
          authorization: `Bearer ${line[3]}`,
        })
      ).status,
    ).toBe(401);

    const { queue: url } = parse(readFileSync(sandbox.path('db-2.yaml.new'), 'utf8'));
    const redis = new Redis(url, { maxRetriesPerRequest: null }).on('error', () => {});
    onTestFinished(() => redis.disconnect());
    await expect(redis.lpush('pgmuster:db-1@urgent:wait', 'x')).rejects.toThrow(/NOPERM/);

    // It says that it is the primary of the other's cluster: as that agent, and under a new name.
    const reports = new Queue('reports', { connection: redis, prefix: 'pgmuster' }).on(
      'error',
      () => {},
    );
    const shop = {
      name: 'shop',
      pgdata: '/x',
      role: 'primary',
      timeline: 9,
      labels: {},
      problem: null,
      archiver: null,
      digest: null,
    } as const;
    const beat = (agent: string) => ({
      kind: 'heartbeat' as const,
      agent,
      host: 'h',
      version: '1',
      clusters: [shop],
    });
    await waitFor('a forgery to be noticed', async () => {
      await sendReport(reports, beat('db-1'), generateKeyPairSync('ed25519').privateKey);
      return /in the name of db-1 that lack its signature/.test(fleet.server!.stderr);
    });
    await sendReport(reports, beat('ghost'));
    await waitFor('the new name', async () => (await agentsOf(fleet)).length === 3);
    expect(await fleet.command('agents').succeeded()).toMatch(
      /db-1 .* signed +shop\nghost .* unsigned +shop \(refused\)\nold .* unsigned +legacy/,
    );
    expect(await fleet.get('/v1/clusters/shop')).toMatchObject({
      pgdata: site.cluster.pgdata,
      agents: [{ name: 'db-1' }],
    });
    await fleet.run('legacy/backups', { mode: 'full' });

    await fleet.send('DELETE', '/v1/agents/db-2');
    expect((await join(line, 'db-2', 'mine')).stderr).toMatch('is not valid');
    const admin = new Redis(await fleet.queueUrl());
    onTestFinished(() => admin.disconnect());
    expect(await admin.call('ACL', 'USERS')).toEqual(['default', 'pgmuster-agent-db-1']);

    await fleet.server!.kill('SIGTERM');
    await fleet.startServer({ PGMUSTER_UNSIGNED_AGENTS: 'refuse' });
    await fleet.server!.printed(/ignoring the agent old/);
    await fleet.run('shop/backups', { mode: 'full' });
  });
});
