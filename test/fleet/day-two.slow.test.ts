import { writeFileSync } from 'node:fs';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import { Child } from '../../sandbox/child.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { agentFile, listWorkflows, startFleet, startJoined } from '../support/fleet.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';
import { webhookReceiver } from '../support/webhook.js';

// The tests are chapters of one story. The cluster "shop" has the agents db-1, beside its server, and spare.
describe('day-two work', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let spare: Child;
  let primary: Child;
  let ids: string[];
  const tokens: Record<string, string> = {};

  const shop = () => fleet.get<ClusterDto>('/v1/clusters/shop');
  const run = (...args: string[]) => fleet.command(...args).ended;
  const json = async (...args: string[]) =>
    JSON.parse(await fleet.command(...args, '--json').succeeded());
  const as = (token: string, method: string, path: string, body?: object) =>
    fleet.request(method, `/v1/${path}`, body, { authorization: `Bearer ${tokens[token]}` });
  const statusOf = async (...request: Parameters<typeof as>) => (await as(...request)).status;
  const traces = async () => [
    await listWorkflows(fleet),
    (await fleet.get<{ items }>('/v1/audit')).items,
  ];
  const nextHeartbeats = async () => {
    const since = new Date().toISOString();
    await waitFor('a heartbeat of each agent', async () =>
      (await fleet.get<{ items }>('/v1/agents')).items.every((one) => one.lastSeenAt > since),
    );
  };

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    [fleet, site] = await Promise.all([
      startFleet(sandbox, 'PostgreSQL'),
      Site.create({ sandbox }),
    ]);
    await site.sql(createTable('t', 1000));
    ids = [];
    for (const mode of ['full', 'incremental', 'full', 'full']) {
      await site.sql(insertRows('t', 2001 + ids.length, 2001 + ids.length));
      ids.push((await site.backUp(mode)).id);
    }
    const labels = { env: 'test', team: 'a' };
    spare = await fleet.startAgent('spare', {
      clusters: { shop: { backupPath: site.repository, labels } },
    });
    primary = await fleet.startAgent('db-1', agentFile(site, 'shop', { labels }));

    for (const [name, role, selector] of [
      ['viewer', 'viewer', {}],
      ['operator', 'operator', {}],
      ['a', 'admin', { team: 'a' }],
      ['b', 'admin', { team: 'b' }],
    ] as const) {
      const made = await fleet.send<{ token }>('POST', '/v1/tokens', { name, role, selector });
      tokens[name] = made.token;
    }
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it("refuses a policy's file that somebody else's change has outdated", async () => {
    const policy = { selector: { env: 'prod' }, schedules: { full: '0 2 29 2 *' }, maxAge: '8d' };
    const keeping = (keepDataDays: number) => ({ ...policy, retention: { keepDataDays } });
    await fleet.send('PUT', '/v1/policies/production', keeping(30));
    const file = sandbox.path('production.yaml');
    const edit = async () => {
      const { stdout } = await run('policies', 'show', 'production');
      writeFileSync(file, stdout.replace('8d', '9d'));
    };

    await edit();
    await fleet.send('PUT', '/v1/policies/production', keeping(365));
    expect(await run('apply', file)).toMatchObject({
      code: 12,
      stderr: expect.stringContaining('somebody has changed the policy "production"'),
    });
    expect((await fleet.request('DELETE', '/v1/policies/production?revision=r0')).status).toBe(409);

    await edit();
    expect(await json('apply', file)).toMatchObject({ changed: ['production'] });
    expect(await json('apply', file)).toMatchObject({ unchanged: ['production'] });
    expect(await json('policies')).toEqual([{ name: 'production', ...keeping(365), maxAge: '9d' }]);
  });

  it('sets one limit and leaves the other, unless they have changed meanwhile', async () => {
    await json('limits', '--per-fleet', '20', '--per-host', '2');
    expect(await json('limits', '--per-fleet', 'none')).toEqual({ perHost: 2 });
    const stale = { limits: { perHost: 9 }, limitsBefore: { fleet: 20, perHost: 2 } };
    expect((await fleet.request('POST', '/v1/fleet/apply', stale)).status).toBe(409);
    expect((await run('limits', '--per-host', 'none')).stdout).toBe(
      'limits: none in the fleet, none on each host\n',
    );
  });

  it("changes labels for all of a cluster's agents, and moves its history to the tokens that have it", async () => {
    const { id } = await fleet.run('shop/validations', { backupId: ids[3] });
    for (const token of ['a', 'b', 'operator']) {
      const request = { set: { team: 'b' } };
      expect(await statusOf(token, 'PATCH', 'clusters/shop/labels', request)).toBe(403);
    }
    expect(await statusOf('b', 'GET', 'clusters/shop/labels')).toBe(404);

    expect(await json('label', 'shop', 'env=prod,team=b')).toMatchObject({
      policyBefore: null,
      policy: 'production',
      tokensGaining: ['b'],
      tokensLosing: ['a'],
    });
    await nextHeartbeats();
    expect(await shop()).toMatchObject({
      labels: { env: 'prod', team: 'b' },
      policy: 'production',
    });
    for (const path of ['clusters/shop', `workflows/${id}`]) {
      expect([await statusOf('a', 'GET', path), await statusOf('b', 'GET', path)]).toEqual([
        404, 200,
      ]);
    }
    expect((await (await as('a', 'GET', 'agents')).json()).items).toEqual([]);
    expect((await (await as('b', 'GET', 'agents')).json()).items).toHaveLength(2);
    expect(await (await as('a', 'GET', 'policies/production/preview')).json()).toMatchObject({
      clusters: [],
      warnings: [],
    });

    expect((await json('label', 'shop', '--unset', 'team')).labels).toEqual({ env: 'prod' });
    expect((await json('label', 'shop', '--reset', 'env=prod')).labels).toEqual({
      env: 'prod',
      team: 'a',
    });
    expect((await run('label', 'shop', 'env=a,env=b')).stderr).toContain('with each label once');
  });

  it('takes a doubtful policy with warnings, and says what governs once it is removed', async () => {
    const own = { cluster: 'shop', drillAgent: 'nobody', schedules: { validate: '* 2 29 2 *' } };
    expect((await fleet.send<{ warnings }>('PUT', '/v1/policies/own', own)).warnings).toEqual([
      expect.stringMatching(/^the validate schedule .* every minute .*"0 2 29 2 \*"$/),
      'no agent "nobody" serves shop, so drills would fail',
      'it schedules no backups, and hides the policy "production" from shop',
    ]);
    expect((await run('policies', 'preview', 'own')).stdout).toMatch(
      /^governs: +shop\nvalidate: +\d{4}-02-29 02:00:00, \d{4}-02-29 02:01:00, /,
    );
    const { nextRuns } = await json('policies', 'preview', '0 2 * * *', '--timezone=Asia/Tokyo');
    expect(nextRuns.map((at) => at.slice(11, 16))).toEqual(Array(5).fill('17:00'));

    await json('policies', 'remove', 'own', '--dry-run');
    expect((await shop()).policy).toBe('own');
    expect((await run('policies', 'remove', 'own')).stderr).toContain(
      'the policy production now governs shop',
    );
    expect((await shop()).policy).toBe('production');
  });

  it("gives a viewer the reasons under the policy in force, and not a trial's, and leaves no trace", async () => {
    await fleet.run('shop/retentions', { dryRun: true, keepDataDays: 1, keepDataGenerations: 1 });
    const before = await traces();

    const looks = await Promise.all(
      [1, 2, 3].map(async () => (await as('viewer', 'GET', 'clusters/shop/retention')).json()),
    );
    for (const { limits, decisions } of looks) {
      expect(limits).toEqual({ days: 365 });
      expect(decisions.map(({ reason }) => reason)).toEqual(
        Array(4).fill('it began after the start of the 365-day window'),
      );
    }
    expect(await statusOf('viewer', 'GET', `clusters/shop/backups/${ids[0]}/deletion`)).toBe(200);
    expect(await statusOf('b', 'GET', 'clusters/shop/retention')).toBe(404);
    expect(await traces()).toEqual(before);
  });

  it('deletes no backup that is needed, and says what to do first', async () => {
    const path = `clusters/shop/backups/${ids[1]}`;
    expect([
      await statusOf('operator', 'DELETE', path),
      await statusOf('b', 'DELETE', path),
    ]).toEqual([403, 404]);
    expect(await statusOf('a', 'DELETE', `${path}?dryRun=true`)).toBe(400);
    expect(await statusOf('a', 'DELETE', 'clusters/shop/backups/20200101T000000Z-000000')).toBe(
      404,
    );

    await json('pin', 'shop', ids[1], '--note', 'audit', '--until', '2099');
    for (const [args, refusal] of [
      [[ids[3]], /latest full backup.*BACKUP_NEEDED[^]*HINT: Take a new full backup/],
      [[ids[0]], new RegExp(`${ids[1]} depends on it[^]*HINT: .*--with-dependents`)],
      [
        [ids[0], '--with-dependents'],
        /depends on it, and it is pinned until .*audit[^]*HINT: Take the pin/,
      ],
    ] as const) {
      expect(await run('delete', 'shop', ...args)).toMatchObject({
        code: 12,
        stderr: expect.stringMatching(refusal),
      });
    }
    expect(await site.statuses()).toEqual(['OK', 'OK', 'OK', 'OK']);

    await json('unpin', 'shop', ids[1]);
    expect((await json('delete', 'shop', ids[1])).result.deleted).toEqual([ids[1]]);
    expect((await json('delete', 'shop', ids[1])).result.deleted).toEqual([]);
    expect((await json('backups', 'shop')).map(({ id }) => id)).toEqual([ids[3], ids[2], ids[0]]);
  });

  it("resolves a retired cluster's alert, takes no backups of it, and lets its backups expire", async () => {
    const pager = await webhookReceiver(200);
    await fleet.send('POST', '/v1/webhooks', { name: 'pager', url: pager.url });
    const events = () =>
      pager.deliveries
        .map(({ body }) => JSON.parse(body))
        .filter(({ data }) => data.cluster === 'shop');
    const rows = await rowsOf(site.cluster, 't');
    await site.cluster.stop('fast');
    await waitFor('the alert', () => events().at(-1)?.data.health.status === 'critical');

    for (const [token, status] of [
      ['operator', 403],
      ['b', 404],
      ['a', 200],
    ] as const) {
      expect(await statusOf(token, 'PUT', 'clusters/shop/retirement', { note: 'sold' })).toBe(
        status,
      );
    }
    expect((await run('retire', 'shop')).stderr).toContain('its backups never expire');
    expect(await shop()).toMatchObject({
      health: { status: 'retired', reasons: [] },
      retirement: { by: 'a', note: 'sold' },
      nextRun: null,
    });
    await waitFor('its end', () => events().at(-1).type === 'cluster.recovered');
    expect(events().at(-1).data.health.status).toBe('retired');
    const told = events().length;
    const metrics = await (await fleet.request('GET', '/metrics')).text();
    expect(metrics).toContain('pgmuster_cluster_retired{cluster="shop"} 1');
    expect(metrics).not.toMatch(/pgmuster_cluster_(healthy|problem){/);
    expect((await run('backup', '--all', '-b', 'full')).stderr).toContain('only retired clusters');

    // Its host is given up, and the agent that has only the repository goes on.
    await primary.kill('SIGTERM');
    await fleet.startAgent('db-1', { clusters: { other: { backupPath: sandbox.path('none') } } });
    expect(await shop()).toMatchObject({ agent: 'spare', health: { status: 'retired' } });

    const often = '*/2 * * * * *';
    await fleet.send('PUT', '/v1/policies/production', {
      selector: { env: 'prod' },
      spread: '0s',
      schedules: { full: often, drill: often, retention: often },
      retention: { keepDataGenerations: 1 },
    });
    const scheduled = async () =>
      (await listWorkflows(fleet)).filter(({ startedBy }) => startedBy === 'policy production');
    await waitFor('two runs', async () => (await scheduled())[1]?.state === 'succeeded');
    await fleet.send('DELETE', '/v1/policies/production');
    expect(new Set((await scheduled()).map(({ kind }) => kind))).toEqual(new Set(['retention']));
    expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'DELETED', 'OK']);
    expect(await rowsOf(await site.restoreCopy(), 't')).toBe(rows);
    expect(events()).toHaveLength(told);

    await json('retire', 'shop', '--undo');
    await waitFor('a new alert', () => events().at(-1).type === 'cluster.unhealthy');
    await fleet.send('DELETE', '/v1/webhooks/pager');
  });

  it('ends a retirement when its cluster leaves, so that a new one of that name is watched', async () => {
    const shopEntry = { shop: { backupPath: site.repository } };
    const restart = async (clusters: object) => {
      await spare.kill('SIGTERM');
      spare = await fleet.startAgent('spare', { clusters });
    };
    const withOld = { ...shopEntry, old: { backupPath: sandbox.path('nowhere') } };
    await restart(withOld);
    await fleet.server!.printed(/"cluster":"old"/);
    expect((await json('retire', 'old')).retirement.findings).toMatchObject([
      { code: 'REPOSITORY_UNREADABLE' },
    ]);
    await fleet.server!.printed(/"cluster":"old".*it is retired/);

    await restart(shopEntry);
    await fleet.server!.printed(/"cluster":"old".*has left the fleet/);
    await restart(withOld);
    expect((await fleet.get<ClusterDto>('/v1/clusters/old')).retirement).toBeNull();
  });

  it('waits for an invited host until its agent reports, and lets none in with a revoked invitation', async () => {
    const other = await Site.create({ sandbox, name: 'other' });
    const place = ['-D', other.cluster.pgdata, '-B', other.repository, '--cluster-name', 'billing'];
    const join = (line: string) =>
      Child.pgmuster([...line.split(' ').slice(1), ...place, '--config', sandbox.path('db-2.yaml')])
        .ended;

    const revoked = await json('invite');
    expect(await statusOf('a', 'GET', 'invites')).toBe(403);
    await json('invites', 'revoke', revoked.id);
    expect((await join(revoked.command)).stderr).toContain('the invitation is not valid');
    expect(await run('invite', '--wait', '--expires-in', '1s')).toMatchObject({
      code: 12,
      stderr: expect.stringContaining('has expired'),
    });

    const waiting = fleet.command('invite', '--agent', 'db-2', '-l', 'env=prod', '--wait');
    await join((await waiting.printed(/^pgmuster join .*$/m))[0]);
    await waiting.printed(/db-2 has joined/);
    const [{ id, ...open }] = await json('invites');
    expect(open).toMatchObject({ state: 'joined', usedBy: 'db-2' });
    expect((await run('invites', 'revoke', id)).stderr).toContain(
      '"pgmuster fleet agents forget db-2"',
    );
    expect(waiting.running).toBe(true);

    await startJoined(fleet, sandbox, 'db-2');
    await waiting.succeeded();
    expect(waiting.stderr).toContain('db-2 has arrived, and serves billing');
    expect(await json('invites')).toEqual([]);
    expect((await json('label', 'billing')).origins).toMatchObject([{ source: 'invitation' }]);
    expect((await run('agents', 'forget', 'db-2')).stderr).toContain('the agent db-2 is online');
  });

  it('records a scheduled drill as failed if its agent does not serve the cluster', async () => {
    const schedules = { drill: '*/2 * * * * *' };
    await fleet.send('PUT', '/v1/policies/odd', {
      cluster: 'shop',
      drillAgent: 'nobody',
      schedules,
    });
    const drill = await waitFor(
      'a drill',
      async () => (await listWorkflows(fleet, 'kind=drill'))[0],
    );
    expect(drill).toMatchObject({ state: 'failed', error: { code: 'AGENT_NOT_FOUND' } });
  });
});
