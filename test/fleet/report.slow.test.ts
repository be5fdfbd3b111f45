import { readFileSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import type { ReportDto } from '#api/chronicle/report.dto';
import { sum } from '#common/units';

import type { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder } from '../support/faults.js';
import { agentFile, listWorkflows } from '../support/fleet.js';
import { Site, createTable, expectError } from '../support/site.js';

// The tests are chapters of one story.
describe('what a manager and an auditor ask', () => {
  let sandbox: Sandbox;
  let database: Cluster;
  let fleet: Fleet;
  let site: Site;
  let agent: Child;
  let shopOnly: ReturnType<typeof agentFile>;

  const json = async (...args: string[]) =>
    JSON.parse(await fleet.command(...args, '--json').succeeded());
  const report = (query = 'since=1d') => fleet.get<ReportDto>(`/v1/report?${query}`);
  const shop = async () => (await report('since=1d&cluster=shop')).clusters[0];
  const aimAt = (rpo: string) =>
    fleet.send('PUT', '/v1/policies/all', { selector: {}, backupsElsewhere: true, rpo });
  const rpoBecomes = (state: string) =>
    waitFor(`the RPO to be ${state}`, async () => (await shop()).rpo.spans.at(-1)!.state === state);
  const sql = (...statements: string[]) => database.sql(statements, 'api');
  const urlOf = (name: string) => `postgres://postgres@127.0.0.1:${database.port}/${name}`;

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    database = await Cluster.create(sandbox, inject('pgBin'), 'database', {
      template: inject('template'),
      settings: { archive_mode: 'off', fsync: 'off' },
    });
    await database.sql(
      ['api', 'rebuilt'].map((name) => `CREATE DATABASE ${name} TEMPLATE postgres`),
    );
    site = await Site.create({ sandbox });
    await site.sql(createTable('t', 1000));
    fleet = await Fleet.start(sandbox, {
      PGMUSTER_DATABASE_URL: urlOf('api'),
      PGMUSTER_SELF_BACKUP: sandbox.path('self'),
      PGMUSTER_SELF_BACKUP_PASSPHRASE: 'a passphrase',
    });
    const mirrors = { vault: sandbox.path('vault') };
    shopOnly = agentFile(site, 'shop', { labels: { env: 'prod' }, mirrors });
    const old = { backupPath: site.repository, labels: { env: 'test' } };
    agent = await fleet.startAgent('db-1', {
      ...shopOnly,
      clusters: { ...shopOnly.clusters, old },
    });
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('titles each workflow by what it did, and leaves the wait for a retry out of its time', async () => {
    await aimAt('1h');
    await rpoBecomes('missed');
    const drill = await fleet.finished(await fleet.post('shop/drills'));
    await fleet.finished(await fleet.post('shop/backups', { mode: 'incremental' }));
    const { result } = await fleet.run('shop/backups', {
      mode: 'incremental',
      fullBackupOnError: true,
    });
    await fleet.run('shop/backups', { mode: 'archive' });
    const pin = `/v1/clusters/shop/backups/${result['backup'].id}/pin`;
    await fleet.finished(await fleet.send('PUT', pin, {}));
    await fleet.finished(await fleet.send('DELETE', pin));

    const askedAt = Date.now();
    const retried = await fleet.finished(
      await fleet.send('POST', `/v1/workflows/${drill.id}/retry`),
    );
    expect(retried.state).toBe('succeeded');
    const bothRuns = drill.tookSeconds! + (Date.parse(retried.finishedAt!) - askedAt) / 1000;
    expect(retried.tookSeconds).toBeLessThanOrEqual(bothRuns + 0.2);
    expect(retried.tookSeconds).toBeGreaterThan(retried.result['recoverySeconds']);

    const copy = { pgdata: sandbox.path('restores', 'copy'), confirm: 'shop' };
    await fleet.run('shop/restores', copy);
    await fleet.run('shop/restores', { dryRun: true });
    const inPlace = { confirm: 'shop', start: true };
    await fleet.run('shop/restores', { ...inPlace, pgdata: site.cluster.pgdata });
    await fleet.run('shop/restores', { ...inPlace, undo: true });

    expect((await listWorkflows(fleet)).map(({ title }) => title).reverse()).toEqual([
      'drill',
      'incremental backup',
      'full backup (asked as incremental)',
      'archive backup',
      'pin',
      'unpin',
      'restore as a copy',
      'restore (dry run)',
      'restore',
      'undo',
    ]);
  });

  it('filters the history and the audit log by date and kind', async () => {
    const [undo, restore, , copy] = await json('workflows', '--kind', 'restore');
    const between = ['--since', copy.createdAt, '--until', restore.createdAt];
    expect(await json('workflows', ...between)).toHaveLength(3);
    expect(await fleet.command('workflows', '--since', undo.createdAt).succeeded()).toMatch(
      /^ID.*\n\S+ +\S+ \S+ +undo +shop +succeeded.*\n$/,
    );
    expect(await json('workflows', '--state', 'failed')).toMatchObject([{ kind: 'backup' }]);

    const sentences = async (...args: string[]) =>
      (await json('audit', ...args)).map(({ sentence }) => sentence.replace(/^\S+ /, ''));
    expect(await sentences('--since', restore.finishedAt)).toEqual([
      'asked to undo the last restore of shop.',
    ]);
    expect(await sentences('--kind', 'workflow')).toEqual(['asked to retry the drill of shop.']);
    expect(await sentences('--kind', 'policy', '--actor', 'admin')).toEqual([
      'saved the policy all.',
    ]);
    expect(await sentences('--actor', '%')).toEqual([]);
    expect(await sentences('--until', '2020')).toEqual([]);
  });

  it('shows the space that is on disk, and its growth since the day before', async () => {
    await fleet.run('shop/mirrors');
    const onDisk = (...path: string[]) =>
      sum(filesUnder(join(...path)), (file) => statSync(file).size);
    await waitFor('both measurements', async () => {
      const [own] = (await fleet.get<{ clusters }>('/v1/clusters/shop/usage')).clusters;
      const { backupBytes, walBytes } = await site.json('usage');
      return (
        own.backupBytes === backupBytes &&
        own.walBytes >= onDisk(site.repository, 'wal') &&
        own.walBytes <= walBytes &&
        own.mirrors[0].backupBytes === onDisk(sandbox.path('vault'), 'backups')
      );
    });

    await sql(`INSERT INTO pgmuster.chronicle_usage (cluster, mirror, day, measured_at, backup_bytes, wal_bytes, other_bytes)
               VALUES ('shop', '', '2026-01-01', '2026-01-01', 1000, 200, 30)`);
    const usage = await json('usage', 'shop');
    expect(usage.backupBytes).toBe(onDisk(site.repository, 'backups'));
    expect(usage.days[0].growthBytes).toBe(usage.days[0].totalBytes - 1230);
    expect((await json('usage', '-l', 'env=test')).clusters).toMatchObject([{ name: 'old' }]);
    expect(await fleet.command('usage').succeeded()).toMatch(
      /^shop .* \+\d+kB +\d+s ago\n\(all\)/m,
    );
  });

  it('reports backups, drills, restores and the spans in which the RPO was missed', async () => {
    await rpoBecomes('met');
    await aimAt('1s');
    await rpoBecomes('missed');
    await aimAt('1h');
    await rpoBecomes('met');
    renameSync(site.repository, `${site.repository}.away`);
    await rpoBecomes('unknown');
    renameSync(`${site.repository}.away`, site.repository);
    await rpoBecomes('met');

    const { since, until, clusters } = await json('report', '--since', '1d', 'shop');
    const [{ rpo, backups, drills, restores, tally }] = clusters;
    const spans = rpo.spans.filter(({ state }) => state !== 'no target');
    expect(spans.map(({ state, target, reason }) => [state, target, reason])).toEqual([
      ['unknown', null, 'it is before the record of this cluster begins'],
      ['missed', '1h', 'nothing could be restored'],
      ['met', '1h', null],
      ['missed', '1s', expect.stringMatching(/^the newest recoverable point was up to/)],
      ['met', '1h', null],
      ['unknown', '1h', 'its repository could not be read'],
      ['met', '1h', null],
    ]);
    expect([since, ...rpo.spans.map((span) => span.until)]).toEqual([
      ...rpo.spans.map((span) => span.since),
      until,
    ]);
    expect(backups).toMatchObject([
      { mode: 'incremental', outcome: 'failed' },
      { mode: 'full', outcome: 'validated', deleted: false },
    ]);
    expect(drills).toMatchObject([
      { run: 1, state: 'failed', recoverySeconds: null, problem: expect.any(String) },
      { run: 2, state: 'succeeded', recoverySeconds: tally.longestRecoverySeconds },
    ]);
    expect(restores.map(({ title }) => title)).toEqual(['restore as a copy', 'restore', 'undo']);
    expect(tally).toMatchObject({ validatedBackups: 1, failedBackups: 1, archiveBackups: 1 });

    const ofDrill = await report(`since=${drills[1].startedAt}&until=${drills[1].finishedAt}`);
    expect(ofDrill.clusters[1]).toMatchObject({ backups: [], drills: [{ run: 2 }], restores: [] });
  });

  it('writes the format that a file names, never over another, and refuses bad input', async () => {
    const path = sandbox.path('report.csv');
    await fleet.command('report', '--since', '1d', '-o', path).succeeded();
    const csv = readFileSync(path, 'utf8');
    expect(csv).toMatch(/^"shop","env=prod","restore","undo","succeeded",/m);

    for (const [args, code, exitCode] of [
      [['--since', '1h', '-o', path], 'INVALID_ARGUMENT', 12],
      [['--since', '1h', '-o', sandbox.path('report.pdf')], 'INVALID_ARGUMENT', 12],
      [['--since', '1h', '--format', 'csv', '--json'], 'INVALID_ARGUMENT', 12],
      [[], 'INVALID_ARGUMENT', 12],
      [['--since', '2999'], 'INVALID_REQUEST', 12],
    ] as const) {
      expectError(await fleet.command('report', ...args).ended, code, exitCode);
    }
    expect(readFileSync(path, 'utf8')).toBe(csv);

    for (const path of [
      'report',
      'report?since=2026-03-04',
      'report?since=1d&until=2d',
      'report?since=1d&since=2d',
      'report?since=1d&timezone=Mars',
      'report?since=1d&selector=env',
      'report?since=1d&selector=a%3D%00',
      'usage?since=soon',
      'audit?kind=nope',
      'audit?actor=%00',
      'workflows?until=2026-13-01Z',
    ]) {
      expect.soft((await fleet.request('GET', `/v1/${path}`)).status, path).toBe(400);
    }
    for (const path of ['report', 'usage', 'audit', 'workflows']) {
      for (const since of ['99999d', '9999-12-31 UTC', '0001-01-01 UTC']) {
        const { status } = await fleet.request('GET', `/v1/${path}?since=${since}`);
        expect.soft(status, `${path} ${since}`).toBeLessThan(500);
      }
    }
  });

  it('shows a token with a selector only its clusters', async () => {
    const body = { name: 'tester', role: 'viewer', selector: { env: 'test' } };
    const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', body);
    const ask = (path: string) =>
      fleet.request('GET', `/v1/${path}`, undefined, { authorization: `Bearer ${token}` });
    for (const path of ['report?since=1d', 'usage']) {
      expect((await (await ask(path)).json()).clusters).toMatchObject([{ name: 'old' }]);
    }
    expect((await (await ask('report?since=1d&selector=env=prod')).json()).clusters).toEqual([]);
    expect((await ask('report?since=1d&cluster=shop')).status).toBe(404);
    expect((await ask('clusters/shop/usage')).status).toBe(404);
    expect(await (await ask('report?since=1d&format=html')).text()).toContain(
      'for the clusters with env=test.',
    );
  });

  it('keeps it for 400 days, beyond the history, purged backups, a cluster and the server', async () => {
    await site.backUp('full');
    await site.json('expire', '--keep-data-generations', '1');
    await site.json('purge');
    await agent.kill('SIGTERM');
    agent = await fleet.startAgent('db-1', shopOnly);
    await waitFor('the purge', async () => (await shop()).backups.some(({ deleted }) => deleted));
    await rpoBecomes('met');
    // This drill ends after the last report, so only the trim can have recorded it.
    const before = await shop();
    await fleet.run('shop/drills');
    await fleet.run('shop/drills');
    for (const days of [399, 403]) {
      const at = `now() - interval '${days} days'`;
      await sql(
        `INSERT INTO pgmuster.chronicle_spans (cluster, state, rpo, since, until) VALUES ('shop', 'missed', '1h', ${at}, ${at} + '1h')`,
        `INSERT INTO pgmuster.chronicle_backups (cluster, id, mode, status, started_at, stored_bytes, is_deleted) VALUES ('shop', '${days}', 'full', 'OK', ${at}, 1, true)`,
      );
    }

    await fleet.server!.kill('SIGTERM');
    await fleet.startServer({ PGMUSTER_HISTORY: '1s' });
    await waitFor('the trim', async () => (await listWorkflows(fleet)).length === 1);
    await agent.kill('SIGTERM');
    await fleet.server!.kill('SIGTERM');
    const lostAt = Date.now();
    await waitFor('a look to be left out', () => Date.now() > lostAt + 5000);
    await fleet.startServer({ PGMUSTER_DATABASE_URL: urlOf('rebuilt') }, ['--recover']);

    const { clusters, warnings } = await report('since=500d');
    const [old, after] = clusters;
    expect(warnings).toEqual([expect.stringMatching(/no longer kept/)]);
    expect((await report('since=400d')).warnings).toEqual([]);
    expect(old).toMatchObject({ name: 'old', leftAt: expect.any(String) });
    expect(old.rpo.spans.at(-1)).toMatchObject({
      state: 'unknown',
      reason: 'it had left the fleet',
    });
    expect(after.backups).toEqual([expect.objectContaining({ id: '399' }), ...before.backups]);
    expect(before.backups[1]).toMatchObject({ outcome: 'validated', deleted: true });
    expect(after.restores).toEqual(before.restores);
    expect(after.tally).toMatchObject({ passedDrills: 3, failedDrills: 1, archiveBackups: 1 });
    expect(after.rpo.missedSeconds).toBeCloseTo(before.rpo.missedSeconds + 3600);
    expect(after.rpo.spans.find(({ until }) => Date.parse(until) > lostAt)).toMatchObject({
      state: 'unknown',
      reason: expect.stringMatching(/^the API was down/),
    });
    expect((await json('usage', 'shop')).growthBytes).toBeGreaterThan(0);
  });
});
