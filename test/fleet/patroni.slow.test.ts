import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { isRestoredFor, readMarker } from '#engine/restore-marker';
import { runningPostmaster } from '#postgres/server/postmaster';

import { waitFor } from '../../sandbox/wait.js';
import { flipByte, frozen, tripwire } from '../support/faults.js';
import { stepStates } from '../support/fleet.js';
import { HookedPgCtl } from '../support/hooked-pg-ctl.js';
import { Shop, lacksPatroni } from '../support/patroni.js';
import { createTable, insertRows, rowsOf } from '../support/site.js';

describe.skipIf(lacksPatroni())('a Patroni cluster', { timeout: 400_000 }, () => {
  it('takes a FULL, a switchover and an INCR, and goes back to a moment with one request', async () => {
    const shop = await Shop.create(3);
    const fleet = await shop.enlist();
    const [pg1, pg2] = shop.nodes;
    await pg1.cluster.sql(createTable('t', 5000));
    const full = await fleet.run('shop/backups', { mode: 'full' });

    await shop.switchOver(pg2);
    await pg2.cluster.sql(insertRows('t', 5001, 6000));
    // The API may not have heard of the switchover yet.
    expect(await fleet.run('shop/backups', { mode: 'incremental' })).toMatchObject({
      agent: 'db-pg2',
      result: { backup: { mode: 'incremental', timeline: 2, parentId: full.result['backup'].id } },
    });
    await pg2.cluster.sql(insertRows('t', 6001, 6500));
    const [rows, time] = [await rowsOf(pg2.cluster, 't'), await pg2.cluster.now()];
    await pg2.cluster.sql('DELETE FROM t WHERE id % 2 = 0');
    await shop.settled(pg2);

    const restore = ['restore', 'shop', '--recovery-target-time', time];
    expect(await fleet.command(...restore, '--dry-run').succeeded()).toMatch(
      /leader: +pg2, of the Patroni cluster shop\nrebuilds: +pg1, pg3/,
    );
    expect(await shop.isPaused()).toBe(false);
    await expect(fleet.post('shop/restores', { confirm: 'shop', start: false })).rejects.toThrow(
      /does not go with `start`/,
    );
    const alone = await fleet.finished(
      await fleet.post('shop/restores', { confirm: 'shop', agent: 'db-pg2', start: true }),
    );
    expect(alone.error).toMatchObject({
      code: 'CONFLICT',
      message: expect.stringMatching('not paused'),
    });

    const mostPrimaries = shop.watchPrimaries();
    const started = await fleet.post('shop/restores', { confirm: 'shop', target: { time } });
    await expect(fleet.post('shop/restores', { confirm: 'shop' })).rejects.toThrow(/is under way/);
    const done = await fleet.finished(started);
    expect([done.error, done.state]).toEqual([null, 'succeeded']);
    expect(done.steps.map(({ name, agent }) => `${name} on ${agent}`)).toEqual([
      'check-db-pg1 on db-pg1',
      'check-db-pg3 on db-pg3',
      ...['check', 'plan', 'verify', 'pause'].map((name) => `${name} on db-pg2`),
      'stop-db-pg1 on db-pg1',
      'stop-db-pg3 on db-pg3',
      ...['stop', 'restore', 'start', 'lead'].map((name) => `${name} on db-pg2`),
      'rebuild-db-pg1 on db-pg1',
      'rebuild-db-pg3 on db-pg3',
      'resume on db-pg2',
    ]);
    await shop.expectWhole(pg2, rows);
    expect(await mostPrimaries()).toBe(1);

    // It is a cluster like any other afterwards.
    await shop.switchOver(pg1);
    await shop.expectWhole(pg1, rows);
    await fleet.run('shop/backups', { mode: 'incremental' });
    expect(await rowsOf(await shop.site().restoreCopy(), 't')).toBe(rows);
  });

  it('restores a cascade with permanent logical slots, and refuses Citus', async () => {
    const shop = await Shop.create(2, {
      dcs: {
        slots: { feed: { database: 'postgres', plugin: 'pgoutput' } },
        standby_cluster: { create_replica_methods: ['basebackup'] },
      },
      parameters: { wal_level: 'logical' },
    });
    const pg3 = await shop.add('replica', { tags: { replicatefrom: 'pg2' } });
    const fleet = await shop.enlist();
    const [pg1, pg2] = shop.nodes;
    const { good, request } = await shop.accident();
    const plan = async () =>
      fleet.finished(await fleet.post('shop/restores', { ...request, dryRun: true }));

    // No server is restarted with this, so it need not be installed.
    const auto = join(pg1.cluster.pgdata, 'postgresql.auto.conf');
    const own = readFileSync(auto, 'utf8');
    writeFileSync(auto, `${own}shared_preload_libraries = 'citus'\n`);
    expect((await plan()).error?.message).toMatch('only one of its groups');
    writeFileSync(auto, own);
    expect((await plan()).result['plan'].warnings).toContainEqual(
      expect.stringMatching('permanent logical slots anew: "feed"'),
    );

    const started = await fleet.post('shop/restores', request);
    const succeeds = (step: string) =>
      waitFor(step, async () => {
        const now = await fleet.get<WorkflowDto>(`/v1/workflows/${started.id}`);
        expect(now.error).toBeNull();
        return stepStates(now).includes(`${step}: succeeded`);
      });
    // pg3 is rebuilt while its source is down, so it streams as little as with the tag nostream.
    await succeeds('stop-db-pg2');
    await shop.agents.get(pg2)!.kill('SIGTERM');
    // It is stopped as for a copy of the slots, and stays down.
    const { pgdata } = pg3.cluster;
    await waitFor(
      'the start of pg3',
      async () => isRestoredFor(await readMarker(pgdata), started.id) && runningPostmaster(pgdata),
    );
    await pg3.cluster.stop();
    await succeeds('rebuild-db-pg3');
    await shop.startAgent(pg2);

    expect(await fleet.finished(started)).toMatchObject({ error: null, state: 'succeeded' });
    await shop.expectWhole(pg1, good);
    const query = `SELECT count(*) FROM pg_replication_slots WHERE slot_name = 'feed'`;
    await waitFor(
      'the copied slot',
      async () => (await pg2.cluster.value(query).catch(() => '')) === '1',
    );
  });

  it('undoes a restore that has succeeded, for as long as the same member leads', async () => {
    const shop = await Shop.create(2);
    const fleet = await shop.enlist();
    const [pg1, pg2] = shop.nodes;
    const { good, bad, request } = await shop.accident();
    const mostPrimaries = shop.watchPrimaries();
    const undo = { confirm: 'shop', undo: true };

    await fleet.run('shop/restores', request);
    await shop.expectWhole(pg1, good);
    await fleet.run('shop/restores', undo);
    await shop.expectWhole(pg1, bad);

    await fleet.run('shop/restores', request);
    await shop.switchOver(pg2);
    await shop.settled(pg2);
    const refused = await fleet.finished(await fleet.post('shop/restores', undo));
    expect(refused.error?.code).toBe('NO_WAY_BACK');
    await shop.expectWhole(pg2, good);
    expect(await mostPrimaries()).toBe(1);
  });

  it('has the old leader back at work after a restore that is cancelled before it opens', async () => {
    const shop = await Shop.create(2);
    const fleet = await shop.enlist();
    const [pg1] = shop.nodes;
    const { good, bad, request } = await shop.accident();
    const mostPrimaries = shop.watchPrimaries();
    const pgCtl = await HookedPgCtl.create(shop.sandbox, pg1.cluster.pgBin);
    await shop.startAgent(pg1, {}, { pgBin: pgCtl.pgBin });
    const left = { cluster: 'as it was', server: 'running', paused: false };

    pgCtl.holdRecovery();
    const started = await fleet.post('shop/restores', request);
    await waitFor('the recovery', async () => {
      const query = 'SELECT pg_is_in_recovery()';
      return (await pg1.cluster.value(query).catch(() => '')) === 'true';
    });
    await fleet.send('POST', `/v1/workflows/${started.id}/cancel`);
    expect(await fleet.finished(started)).toMatchObject({ state: 'cancelled', result: { left } });
    await shop.expectWhole(pg1, bad);

    pgCtl.clear();
    await fleet.send('POST', `/v1/workflows/${started.id}/retry`, { confirm: 'shop' });
    expect((await fleet.finished(started)).error).toBeNull();
    await shop.expectWhole(pg1, good);
    expect(await mostPrimaries()).toBe(1);
  });

  it('stays paused and says so when a restore is cancelled half-way, and is then undone', async () => {
    const shop = await Shop.create(2);
    const fleet = await shop.enlist('PostgreSQL');
    const [pg1, pg2] = shop.nodes;
    const { bad, request } = await shop.accident();
    const mostPrimaries = shop.watchPrimaries();

    const agent = await shop.startAgent(pg2, tripwire('SIGSTOP', 'syncPaths'));
    const started = await fleet.post('shop/restores', request);
    await frozen(agent);
    await fleet.send('POST', `/v1/workflows/${started.id}/cancel`);
    await pg2.process.printed(/PAUSE/);
    agent.process.kill('SIGCONT');

    const ended = await fleet.finished(started);
    expect(ended, stepStates(ended).join()).toMatchObject({
      state: 'failed',
      error: { code: 'PATRONI_PAUSED', hint: expect.stringMatching(/retry.*undo/) },
      result: { left: { cluster: 'opened', server: 'running', paused: true, canUndo: true } },
    });
    expect(await shop.isPaused()).toBe(true);
    await waitFor('the health to say so', async () =>
      (await fleet.get<ClusterDto>('/v1/clusters/shop')).health.reasons.some(
        ({ code, severity }) => code === 'PATRONI_PAUSED' && severity === 'critical',
      ),
    );

    await fleet.run('shop/restores', { confirm: 'shop', undo: true });
    await shop.expectWhole(pg1, bad);
    expect(await mostPrimaries()).toBe(1);
    await fleet.send('POST', `/v1/workflows/${started.id}/retry`, { confirm: 'shop' });
    expect((await fleet.finished(started)).error?.message).toMatch('undone or replaced');
    await shop.expectWhole(pg1, bad);
    await fleet.run('shop/backups', { mode: 'incremental', fullBackupOnError: true });
    expect(await rowsOf(await shop.site().restoreCopy(), 't')).toBe(bad);
  });

  it('changes nothing for a rotten backup, and goes on after its agent is killed in the middle', async () => {
    const shop = await Shop.create(2);
    const fleet = await shop.enlist();
    const [pg1] = shop.nodes;
    const { good, bad, request, backup } = await shop.accident();
    const mostPrimaries = shop.watchPrimaries();

    const [[pack]] = shop.site().filesOf(backup);
    const whole = readFileSync(pack);
    flipByte(pack);
    const failed = await fleet.finished(await fleet.post('shop/restores', request));
    expect(stepStates(failed)).toEqual(
      expect.arrayContaining(['verify: failed', 'pause: cancelled']),
    );
    await shop.expectWhole(pg1, bad);
    writeFileSync(pack, whole);
    await shop.site().json('validate', '--recheck');

    const agent = await shop.startAgent(
      pg1,
      tripwire('SIGKILL', `rename ${pg1.cluster.pgdata}/global$`),
    );
    await fleet.send('POST', `/v1/workflows/${failed.id}/retry`, { confirm: 'shop' });
    await agent.ended;
    expect([await shop.isPaused(), await shop.primaries()]).toEqual([true, []]);
    await shop.startAgent(pg1);
    expect(await fleet.finished(failed)).toMatchObject({ error: null, state: 'succeeded' });
    await shop.expectWhole(pg1, good);
    expect(await mostPrimaries()).toBe(1);
  });

  it("follows the living history from a replica, when the leader's disk is lost soon after a restore", async () => {
    const shop = await Shop.create(2);
    const fleet = await shop.enlist();
    const [pg1, pg2] = shop.nodes;
    await fleet.run('shop/restores', (await shop.accident()).request);
    await pg1.cluster.sql(insertRows('t', 2000, 2010));
    const rows = await rowsOf(pg1.cluster, 't');
    await shop.expectWhole(pg1, rows);

    await pg1.patronictl('pause', 'shop', '--wait');
    for (const { process } of shop.nodes) await process.kill('SIGTERM');
    for (const { cluster } of shop.nodes) await cluster.stop('immediate');
    rmSync(pg1.cluster.pgdata, { recursive: true });
    // As Patroni's leader, pg1 would be restored, with nothing in its directory to mislead.
    pg2.launch();
    await shop.agents.get(pg1)!.kill('SIGTERM');
    await waitFor('pg1 to have left', async () => {
      const { agents } = await fleet.get<ClusterDto>('/v1/clusters/shop');
      return !agents[0].online && agents[1].patroni?.members.length === 1;
    });

    const { agentReason, result } = await fleet.run('shop/restores', { confirm: 'shop' });
    expect([result['plan'].timeline, agentReason]).toEqual([
      2,
      expect.stringMatching('by hand: db-pg1'),
    ]);
    expect(await rowsOf(pg2.cluster, 't')).toBe(rows);
  });

  it('keeps an INCR an INCR through a crash failover', async () => {
    const shop = await Shop.create(2);
    const fleet = await shop.enlist();
    const [pg1, pg2] = shop.nodes;
    const { bad, backup } = await shop.accident();
    const agent = await shop.startAgent(pg1, tripwire('SIGSTOP', 'storeSlices'));
    const started = await fleet.post('shop/backups', { mode: 'incremental' });
    await frozen(agent);
    await waitFor('the replica', async () => (await rowsOf(pg2.cluster, 't')) === bad);

    await pg1.process.kill();
    await pg1.cluster.stop('immediate');
    agent.process.kill('SIGCONT');
    expect(await fleet.finished(started)).toMatchObject({
      state: 'succeeded',
      agent: 'db-pg2',
      result: { backup: { mode: 'incremental', timeline: 2, parentId: backup.id } },
    });
    expect(await rowsOf(await shop.site().restoreCopy(), 't')).toBe(bad);
  });
});
