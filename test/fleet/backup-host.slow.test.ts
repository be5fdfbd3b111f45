import { appendFileSync, readFileSync, statSync } from 'node:fs';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';
import { parse } from 'yaml';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import { Replication } from '#postgres/client/replication';
import { runningPostmaster } from '#postgres/server/postmaster';

import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import {
  backUpByHand,
  invitation,
  lacks,
  listWorkflows,
  startFleet,
  startJoined,
} from '../support/fleet.js';
import {
  PASSWORD,
  SQL_PASSWORD,
  follow,
  remoteCluster,
  standbyOf,
} from '../support/remote-cluster.js';
import { expectError, insertRows, rowsOf } from '../support/site.js';

// The tests are chapters of one story.
describe.skipIf(lacks('Redis'))('a backup host', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let agent: Child;
  let a: Cluster;
  let b: Cluster;
  let billing: Cluster;
  let line: string[];
  let file: string;

  const hosts = (...servers: Cluster[]) => [
    `--host=${servers.map(() => '127.0.0.1').join()}`,
    `--port=${servers.map(({ port }) => port).join()}`,
  ];
  const join = (name: string, args: string[], env: object = { PGPASSWORD: PASSWORD }) =>
    Child.pgmuster([...line, '--config', file, '--remote', '--cluster-name', name, ...args], {
      ...env,
    });
  const seen = (name: string, holds: (cluster: ClusterDto) => unknown) => {
    let last: unknown;
    return waitFor(`${name} to be ${String(holds)}`, async () => {
      const response = await fleet.request('GET', `/v1/clusters/${name}`);
      const cluster = (last = await response.json()) as ClusterDto;
      return response.ok && Boolean(holds(cluster)) && cluster;
    }).catch((error) => {
      throw new Error(`${error.message}\n${JSON.stringify(last)}\n${agent.stdout}${agent.stderr}`);
    });
  };
  const states = ({ agents }: ClusterDto) =>
    agents[0].remote!.servers.map(({ state }) => state).join();
  const codes = ({ health }: ClusterDto) => health.reasons.map(({ code }) => code);
  const stored = async (primary: Cluster) => {
    const end = await primary.value('SELECT pg_current_wal_flush_lsn()');
    await primary.waitUntil(
      `(SELECT restart_lsn >= '${end}' FROM pg_replication_slots WHERE slot_name = 'pgmuster')`,
    );
  };
  const logOf = async ({ id }: { id: string }) =>
    JSON.stringify(await fleet.get(`/v1/workflows/${id}/logs`));

  let copies = 0;
  async function expectCopyOf(name: string, original: Cluster) {
    const [pgdata, copyPort] = [sandbox.path('restores', `copy-${++copies}`), await reservePort()];
    await stored(original);
    await fleet.run(`${name}/restores`, { pgdata, copyPort, start: true });
    const copy = new Cluster(original.pgBin, pgdata, copyPort, '', '');
    expect(await rowsOf(copy, 't')).toEqual(await rowsOf(original, 't'));
    await copy.stop();
  }

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    file = sandbox.path('backup-1.yaml');
    [fleet, a] = await Promise.all([startFleet(sandbox, 'Redis'), remoteCluster(sandbox, 'a')]);
    b = await standbyOf(sandbox, a, 'b');
    // The template's clusters share one identifier.
    billing = await Cluster.create(sandbox, a.pgBin, 'billing', {
      initdb: ['--wal-segsize=1'],
      settings: { archive_mode: 'off', fsync: 'off' },
    });
    await billing.sql('CREATE TABLE t AS SELECT generate_series(1, 100) AS id');
    line = await invitation(fleet, '--agent', 'backup-1');
    await backUpByHand(fleet);
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('joins only with a login that works, and with hosts of one cluster', async () => {
    const rest = ['--backup-root', sandbox.path('backups'), '--pg-bin', a.pgBin];
    const wrong = await join('shop', [...hosts(b, a), '-U', 'backup', ...rest], {
      PGPASSWORD: 'wrong',
    }).ended;
    expect(wrong.stderr).toMatch(/password authentication failed/);
    const mixed = await join('shop', [...hosts(a, billing), '-U', 'postgres', ...rest]).ended;
    expectError(mixed, 'WRONG_CLUSTER', 10);
    expect(() => statSync(file)).toThrow(/ENOENT/);

    const roots = ['--restore-root', sandbox.path('restores')];
    await join('shop', [...hosts(b, a), '-U', 'backup', ...rest, ...roots]).succeeded();
    expect(statSync(file).mode & 0o777).toBe(0o600);
    agent = await startJoined(fleet, sandbox, 'backup-1', { PGMUSTER_JOBS: '1' });
    const shop = await seen('shop', ({ archiver }) => archiver?.stream?.state === 'streaming');
    expect(states(shop)).toBe('standby,primary');
  });

  it('takes a further cluster, and keeps what its file has', async () => {
    appendFileSync(file, '# A note.\nconcurrency: 1\n');
    const { shop } = parse(readFileSync(file, 'utf8')).clusters;
    await join(
      'billing',
      [...hosts(billing), '-U', 'postgres', '--pg-bin', a.pgBin],
      {},
    ).succeeded();
    await join('shop', [], {}).succeeded();

    const text = readFileSync(file, 'utf8');
    expect(text).toContain('# A note.');
    expect(parse(text)).toMatchObject({
      concurrency: 1,
      restoreRoots: [sandbox.path('restores')],
      clusters: { shop, billing: { backupPath: sandbox.path('backups', 'billing') } },
    });
    agent.process.kill('SIGHUP');
    await seen('billing', ({ archiver }) => archiver?.stream?.state === 'streaming');
  });

  it('backs up the primary or a standby, drills, and restores only copies', async () => {
    expect(await logOf(await fleet.run('shop/backups', { mode: 'full' }))).toContain(
      `the primary is 127.0.0.1:${a.port}`,
    );
    await a.sql(insertRows('t', 2001, 2500));
    const spared = await fleet.run('shop/backups', { mode: 'incremental', backupFrom: 'standby' });
    expect(await logOf(spared)).toContain(`the standby is 127.0.0.1:${b.port}`);
    await fleet.run('shop/drills');
    await seen('shop', ({ health }) => health.status === 'ok');

    const alone = await fleet.finished(
      await fleet.post('billing/backups', { mode: 'full', backupFrom: 'standby' }),
    );
    expect(alone.error?.code).toBe('STANDBY_NOT_READY');
    const inPlace = await fleet.request('POST', '/v1/clusters/shop/restores', { confirm: 'shop' });
    expect(await inPlace.json()).toMatchObject({
      code: 'INVALID_REQUEST',
      hint: expect.stringMatching(/`pgdata` for a copy.*"pgmuster restore" on the backup host/),
    });
  });

  it('goes on with one cluster while the host of another hangs', async () => {
    const { pid } = (await runningPostmaster(billing.pgdata))!;
    process.kill(pid, 'SIGSTOP');
    try {
      const stuck = await fleet.post('billing/backups', { mode: 'full' });
      await a.sql(insertRows('t', 2501, 2600));
      await fleet.run('shop/backups', { mode: 'incremental' });
      const hung = await seen('billing', (cluster) => codes(cluster).includes('SERVER_STOPPED'));
      expect([hung.online, hung.health.status]).toEqual([true, 'critical']);
      expect((await fleet.get<ClusterDto>('/v1/clusters/shop')).health.status).toBe('ok');
      await fleet.send('POST', `/v1/workflows/${stuck.id}/cancel`).catch(() => {});
    } finally {
      process.kill(pid, 'SIGCONT');
    }
  });

  it('follows a switchover with a waiting backup, the stream and its slot', async () => {
    await a.stop();
    await seen(
      'shop',
      (cluster) => states(cluster) === 'standby,down' && cluster.health.status === 'critical',
    );
    const waiting = await fleet.post('shop/backups', { mode: 'incremental' });
    // While the slot's name is taken, the backup comes to the new primary before the stream does.
    using taken = await Replication.open(
      { host: '127.0.0.1', port: b.port, username: 'postgres' },
      () => {},
    );
    await taken.createTemporarySlot('pgmuster');
    await b.sql('SELECT pg_promote()');
    await b.sql(insertRows('t', 2601, 2700));
    expect(await fleet.finished(waiting)).toMatchObject({ state: 'succeeded' });
    taken[Symbol.dispose]();

    await follow(a, b);
    await a.waitUntil(`NOT EXISTS (SELECT FROM pg_replication_slots)`);
    await b.sql(insertRows('t', 2701, 2800));
    await expectCopyOf('shop', b);
    await seen(
      'shop',
      (cluster) => states(cluster) === 'primary,standby' && cluster.health.status === 'ok',
    );
  });

  it('says which login a revert lacks, and with that reverts and rescues on the new primary', async () => {
    const good = await rowsOf(b, 't');
    const time = await b.now();
    const xid = await b.value(
      `WITH gone AS (DELETE FROM t WHERE id <= 1200) SELECT txid_current()`,
    );
    await stored(b);
    const request = { database: 'postgres', xids: [xid], confirm: 'shop' };
    expect((await fleet.finished(await fleet.post('shop/reverts', request))).error).toMatchObject({
      message: expect.stringMatching(/no login for SQL in the database "postgres": as "backup"/),
      hint: expect.stringContaining('"sqlUsername" and "sqlPassword"'),
    });

    await join('shop', ['--sql-username', 'mender'], {
      PGMUSTER_SQL_PASSWORD: SQL_PASSWORD,
    }).succeeded();
    agent.process.kill('SIGHUP');
    await agent.printed(/(has read its file again[^]*){2}/);
    expect(await fleet.get('/v1/clusters/shop/events')).toMatchObject({
      items: expect.arrayContaining([expect.objectContaining({ kind: 'delete' })]),
    });
    await fleet.run('shop/reverts', request);
    await fleet.run('shop/rescues', {
      database: 'postgres',
      tables: ['t'],
      into: 'back',
      target: { time },
    });
    expect([await rowsOf(b, 't'), await rowsOf(b, 'back.t')]).toEqual([good, good]);
  });

  it('takes a list on the command line too', async () => {
    const command = (...args: string[]) =>
      Child.pgmuster([...args, '-B', sandbox.path('backups', 'shop'), '-U', 'postgres']).ended;
    const { code, stderr } = await command('backup', '-b', 'incremental', ...hosts(billing, a, b));
    expect([code, stderr]).toEqual([
      0,
      expect.stringContaining(`the primary is 127.0.0.1:${b.port}`),
    ]);
    expectError(
      await command('backup', '-b', 'full', ...hosts(billing, a)),
      'CONNECTION_FAILED',
      15,
    );
  });

  it('backs up neither of two primaries, and streams on from the one that it had', async () => {
    await a.sql('SELECT pg_promote()');
    const shop = await seen('shop', (cluster) => codes(cluster).includes('TWO_PRIMARIES'));
    expect(shop.health.status).toBe('critical');
    const refused = await fleet.finished(
      await fleet.post('shop/reverts', { database: 'postgres', xids: ['3'], dryRun: true }),
    );
    expect(refused.error?.message).toMatch(/more than one primary/);
    await b.sql(insertRows('t', 2801, 2900));
    await expectCopyOf('shop', b);
    expect(await a.value('SELECT count(*) FROM pg_replication_slots')).toBe('0');
  });

  it('has given no password to the API or to a log', async () => {
    const workflows = await listWorkflows(fleet, 'limit=100');
    const told = [
      JSON.stringify([workflows, await fleet.get('/v1/clusters'), await fleet.get('/v1/audit')]),
      ...(await Promise.all(workflows.map(logOf))),
      ...[agent, fleet.server!].map(({ stdout, stderr }) => stdout + stderr),
    ].join();
    expect([told.includes(PASSWORD), told.includes(SQL_PASSWORD)]).toEqual([false, false]);
  });
});
