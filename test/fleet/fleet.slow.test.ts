import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

import { afterAll, beforeAll, describe, expect, inject, it, onTestFinished } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';

import { Cluster } from '../../sandbox/cluster.js';
import { clusterEntry, type Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder } from '../support/faults.js';
import { listWorkflows, startFleet, stepStates } from '../support/fleet.js';
import { Site, createTable, expectError, insertRows, rowsOf } from '../support/site.js';

// The tests are chapters of one story. The fault tests tell theirs on Redis.
describe('a fleet', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let shop: Site;
  let slow: Site;

  const clusterOf = (name: string) => fleet.get<ClusterDto>(`/v1/clusters/${name}`);
  const json = async (...args: string[]) =>
    JSON.parse(await fleet.command(...args, '--json').succeeded());
  const act = (verb: string, { id }: { id: string }) =>
    fleet.send<WorkflowDto>('POST', `/v1/workflows/${id}/${verb}`);
  const apply = (content: string, ...args: string[]) => {
    writeFileSync(sandbox.path('fleet.yaml'), content);
    return fleet.command('apply', sandbox.path('fleet.yaml'), ...args);
  };
  const throttle = (rate: string) =>
    writeFileSync(`${slow.repository}/pg_rman.ini`, `MAX_RATE = ${rate}\n`);
  const copying = (workflow: WorkflowDto) =>
    fleet.watch(workflow, ({ steps }) => steps[1].activity?.phase === 'copy');

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    fleet = await startFleet(sandbox, 'PostgreSQL');
    [shop, slow] = [await Site.create({ sandbox }), await Site.create({ sandbox, name: 'slow' })];
    await shop.sql(createTable('t', 2000));

    const control = (verb: string) => {
      const asOwner = sandbox.owner
        ? `setpriv --reuid=${sandbox.owner.uid} --regid=${sandbox.owner.gid} --clear-groups`
        : '';
      return `echo ${verb} >>${sandbox.path('commands')} && ${asOwner} ${shop.cluster.pgBin}/pg_ctl ${verb} -l ${shop.cluster.logFile} -o -p${shop.cluster.port}`;
    };
    await fleet.startAgent('db-1', {
      concurrency: 1,
      clusters: {
        shop: {
          ...clusterEntry(shop.cluster, shop.repository),
          labels: { env: 'prod' },
          startCommand: control('start'),
          stopCommand: control('stop'),
        },
        slow: { ...clusterEntry(slow.cluster, slow.repository), labels: { env: 'test' } },
        broken: {
          backupPath: sandbox.path('none'),
          pgdata: sandbox.path('none'),
          labels: { env: 'prod', tier: 'low' },
        },
      },
    });
    await fleet.startAgent('spare', {
      restoreRoots: [await sandbox.directory('restores')],
      clusters: {
        shop: {
          backupPath: shop.repository,
          pgBin: shop.cluster.pgBin,
          host: '127.0.0.1',
          username: 'postgres',
          checks: [{ name: 'has rows', sql: 'SELECT count(*) > 0 FROM t' }],
        },
      },
    });
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('runs a schedule from a file, a FULL first, one run at a time, with its retention', async () => {
    const file = `policies:
  often:
    selector: { env: prod }
    timezone: Asia/Kolkata
    schedules: { incremental: '* * * * * *', full: '30 2 29 2 *' }
    retention: { keepDataGenerations: 1 }
  exempt: { selector: { env: prod, tier: low } }
`;
    expectError(await apply(file.replace('keepData', 'keep')).ended, 'INVALID_SETTINGS', 12);
    expect(await apply(file, '--dry-run').succeeded()).toContain('policy often: would be created');
    expect((await clusterOf('shop')).policy).toBeNull();
    await apply(file).succeeded();
    await waitFor(
      'three runs',
      async () => (await listWorkflows(fleet, 'state=succeeded')).length >= 3,
    );

    await apply(
      `policies: { daily: { cluster: shop, timezone: Asia/Kolkata, spread: 0s, schedules: { full: '30 2 29 2 *' } } }`,
      '--prune',
    ).succeeded();
    const runs = await waitFor('the last run', async () => {
      const all = await listWorkflows(fleet);
      return all.every(({ finishedAt }) => finishedAt) && all.reverse();
    });
    for (const [i, run] of runs.entries()) {
      expect(run).toMatchObject({
        cluster: 'shop',
        startedBy: 'policy often',
        state: 'succeeded',
        result: { mode: i === 0 ? 'full' : 'incremental' },
      });
      expect(run.createdAt >= (runs[i - 1]?.finishedAt ?? '')).toBe(true);
    }
    expect(await clusterOf('shop')).toMatchObject({
      policy: 'daily',
      nextRun: { task: 'full', at: expect.stringMatching(/T21:00:00.000Z$/) },
    });

    await fleet.send('PUT', '/v1/policies/daily', {
      cluster: 'shop',
      backupsElsewhere: true,
      retention: { keepDataGenerations: 1 },
    });
    expect((await fleet.run('shop/backups', { mode: 'full' })).result['deleted']).toHaveLength(
      runs.length,
    );
  });

  it('backs up by selector with a summary, and retries only what failed', async () => {
    const outcome = await fleet.command('backup', '-l', 'env=prod', '-b', 'incremental', '--json')
      .ended;
    expectError(outcome, 'WORKFLOW_FAILED', 10);
    expect(outcome.stderr).toMatch(/WARNING: broken: .* does not exist/);
    const workflow = JSON.parse(outcome.stdout);
    expect(workflow.summary).toMatchObject({ total: 2, succeeded: 1, failed: 1 });

    await fleet.finished(await act('retry', workflow));
    expect(await listWorkflows(fleet, `parent=${workflow.id}`)).toMatchObject([
      { cluster: 'shop', run: 1, state: 'succeeded' },
      { cluster: 'broken', run: 2, state: 'failed' },
    ]);
  });

  it('holds work back under a limit but not a restore or an archive backup, and really stops a copy', async () => {
    await apply('limits: { perHost: 1 }').succeeded();
    await fleet.send('PUT', '/v1/policies/brief', {
      cluster: 'slow',
      retention: { keepDataGenerations: 1 },
    });
    throttle('32k');
    const long = await copying(await fleet.post('slow/backups', { mode: 'full' }));
    const [waiting, unwanted] = [
      await fleet.post('shop/drills', { agent: 'spare' }),
      await fleet.post('shop/validations'),
    ];

    await fleet.run('shop/backups', { mode: 'archive' });
    await fleet.run('shop/restores', { dryRun: true });
    expect(await fleet.finished(await act('cancel', unwanted))).toMatchObject({
      state: 'cancelled',
    });
    expect((await fleet.watch(waiting, () => true)).state).toBe('queued');

    expect(stepStates(await json('cancel', long.id))).toEqual([
      'preflight: succeeded',
      ...['backup', 'archive', 'validate', 'retention'].map((name) => `${name}: cancelled`),
    ]);
    expect([await slow.statuses(), filesUnder(`${slow.repository}/backups`)]).toEqual([
      ['ERROR'],
      [],
    ]);
    expect((await fleet.finished(waiting)).state).toBe('succeeded');

    // Today's policy keeps everything, whatever the one at its start did.
    await fleet.send('PUT', '/v1/policies/brief', { cluster: 'slow', backupsElsewhere: true });
    throttle('1G');
    await slow.backUp('full', '-A', slow.cluster.arclogPath);
    const retried = await json('retry', long.id);
    expect(retried.steps[0].finishedAt).toBe(long.steps[0].finishedAt);
    expect([retried.run, await slow.statuses()]).toEqual([2, ['ERROR', 'OK', 'OK']]);
    await apply('limits: {}').succeeded();
  });

  it('streams progress and logs, and goes on from the last event', async () => {
    const { id } = await fleet.post('shop/backups', { mode: 'incremental' });
    const read = async (headers = {}) => {
      const response = await fleet.request('GET', `/v1/workflows/${id}/events`, undefined, headers);
      expect(response.headers.get('content-type')).toBe('text/event-stream');
      return [...(await response.text()).matchAll(/^data: (.*)$/gm)].map(([, data]) =>
        JSON.parse(data),
      );
    };

    const events = await read();
    const logs = events.filter(({ message }) => message);
    expect(logs).toContainEqual(
      expect.objectContaining({
        step: 'backup',
        message: expect.stringContaining('starting INCR'),
      }),
    );
    expect(events.map(({ state }) => state)).toContain('running');
    expect(events.at(-1).state).toBe('succeeded');
    expect(await read({ 'last-event-id': logs[0].id })).toEqual([...logs.slice(1), events.at(-1)]);
  });

  it('restores onto an agent that has only the repository', async () => {
    await shop.sql(insertRows('t', 2001, 2100));
    const [time, expected] = [await shop.cluster.now(), await rowsOf(shop.cluster, 't')];
    await shop.sql('DELETE FROM t WHERE id > 5');
    await fleet.run('shop/backups', { mode: 'archive' });

    const pgdata = sandbox.path('restores', 'copy');
    const restore = ['restore', 'shop', '--agent=spare', '--recovery-target-time', time];
    expectError(await fleet.command(...restore, '--confirm=shop').ended, 'INVALID_REQUEST', 12);
    expectError(
      await fleet.command(...restore, '-D', sandbox.path('outside')).ended,
      'DESTINATION_REFUSED',
      10,
    );
    expect(await fleet.command(...restore, '-D', pgdata, '--dry-run').succeeded()).toMatch(
      /^backup: +\S+ \(full\)\n[^]*^WAL: /m,
    );

    const { agent, result } = await json(...restore, '-D', pgdata, '--start');
    const copy = new Cluster(shop.cluster.pgBin, pgdata, result.server.port, '', '');
    expect([agent, await rowsOf(copy, 't'), await copy.value('SHOW archive_mode')]).toEqual([
      'spare',
      expected,
      'off',
    ]);
    await copy.stop();
  });

  it('reports a failed drill and the recovery to signed webhooks, with retries', async () => {
    const received: Array<{ path: string; body: string; headers }> = [];
    const receiver = createServer((request, response) => {
      void text(request).then((body) => {
        if (body.includes('shop')) {
          received.push({ path: request.url!, body, headers: request.headers });
        }
        response
          .writeHead(
            received.filter(({ path }) => path === request.url).length === 1 &&
              body.includes('shop')
              ? 503
              : 200,
          )
          .end();
      });
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void receiver.close());
    await once(receiver, 'listening');
    const base = `http://127.0.0.1:${(receiver.address() as AddressInfo).port}`;
    await waitFor('the last alert to have been an all-clear', () =>
      (fleet.server!.stdout + fleet.server!.stderr)
        .match(/"cluster":"shop","health".*/g)
        ?.at(-1)
        ?.includes('healthy again'),
    );
    const { secret } = await fleet.send<{ secret: string }>('POST', '/v1/webhooks', {
      name: 'pager',
      url: `${base}/json`,
    });
    await fleet.send('POST', '/v1/webhooks', {
      name: 'chat',
      url: `${base}/slack`,
      format: 'slack',
    });

    const drill = async (sql: string) => {
      await shop.sql(sql);
      await fleet.run('shop/backups', { mode: 'archive' });
      return fleet.finished(await fleet.post('shop/drills', { agent: 'spare' }));
    };
    expect(stepStates(await drill('DELETE FROM t'))).toEqual([
      'restore: succeeded',
      'start: succeeded',
      'check: failed',
      'cleanup: succeeded',
    ]);
    expect(await fleet.command('status').succeeded()).toMatch(
      /^shop +critical .* FAILED .* the last drill failed: the check "has rows"/m,
    );
    await waitFor('the first tries', () => received.length >= 2);

    const { result } = await drill(insertRows('t', 1, 10));
    expect(await clusterOf('shop')).toMatchObject({
      health: { status: 'ok' },
      lastDrill: { passed: true, recoverySeconds: result['recoverySeconds'] },
    });
    expect(readdirSync(sandbox.path('restores'))).toEqual(['copy']);

    await waitFor('the recovery', () => received.length === 6);
    const { '/json': signed, '/slack': chat } = Object.groupBy(received, ({ path }) => path);
    expect(signed!.map(({ body }) => JSON.parse(body).type)).toEqual([
      'cluster.unhealthy',
      'cluster.unhealthy',
      'cluster.recovered',
    ]);
    expect(JSON.parse(chat![2].body)).toEqual({ text: 'shop is healthy again.' });
    for (const { body, headers } of signed!) {
      const hmac = createHmac('sha256', Buffer.from(secret.slice(6), 'base64'));
      expect(headers['webhook-signature']).toBe(
        `v1,${hmac.update(`${headers['webhook-id']}.${headers['webhook-timestamp']}.${body}`).digest('base64')}`,
      );
    }
  });

  it('does not let an archive backup hide that the others fail', async () => {
    const ini = `${slow.repository}/pg_rman.ini`;
    writeFileSync(ini, 'KEEP_DATA_DAYS = 0\n');
    await expect(fleet.run('slow/backups', { mode: 'full' })).rejects.toThrow(/keeps too little/);
    writeFileSync(ini, '');
    await fleet.run('slow/backups', { mode: 'archive' });
    expect(await clusterOf('slow')).toMatchObject({
      lastBackup: { mode: 'full' },
      health: { reasons: [{ code: 'BACKUP_FAILED' }] },
    });
  });

  it('pins a backup, and misses an RPO', async () => {
    const { lastBackup } = await clusterOf('shop');
    const pin = async (method: string, body?: object) =>
      (
        await fleet.finished(
          await fleet.send(method, `/v1/clusters/shop/backups/${lastBackup!.id}/pin`, body),
        )
      ).result['backup'].pin;
    expect([await pin('PUT', { note: 'audit' }), await pin('DELETE')]).toEqual([
      { note: 'audit', until: null },
      null,
    ]);

    await fleet.send('PUT', '/v1/policies/daily', { cluster: 'shop', rpo: '1s' });
    await waitFor(
      'the RPO to pass',
      async () => (await clusterOf('shop')).health.reasons[0]?.code === 'RPO_MISSED',
    );
  });

  it("stops and starts the cluster with the agent file's commands", async () => {
    const expected = await rowsOf(shop.cluster, 't');
    expectError(
      await fleet.command('restore', 'shop', '--start').ended,
      'CONFIRMATION_REQUIRED',
      12,
    );
    await json('restore', 'shop', '--start', '--confirm=shop');
    expect([
      readFileSync(sandbox.path('commands'), 'utf8'),
      await rowsOf(shop.cluster, 't'),
    ]).toEqual(['stop\nstart\n', expected]);
  });
});
