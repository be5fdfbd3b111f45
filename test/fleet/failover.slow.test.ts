import { describe, expect, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import type { Fleet } from '../../sandbox/fleet.js';
import { waitFor } from '../../sandbox/wait.js';
import { frozen, tripwire } from '../support/faults.js';
import { agentFile, lacks, listWorkflows, startFleet } from '../support/fleet.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

const QUICK_LEASES = { PGMUSTER_LEASE_SECONDS: '10' };

/** A primary that pushes its WAL, with a backup and a streaming standby. */
async function pair() {
  const primary = await Site.pushing();
  await primary.sql(createTable('t', 5000));
  const full = await primary.backUp('full');
  const standby = primary.on(await primary.standby());
  return { primary, standby, full, fleet: await startFleet(primary.sandbox, 'Redis') };
}

function serve(fleet: Fleet, name: string, site: Site, env = {}) {
  return fleet.startAgent(name, agentFile(site, 'shop', { arclogPath: undefined, jobs: 1 }), {
    ...QUICK_LEASES,
    ...env,
  });
}

function judged(fleet: Fleet, name: string, problem: RegExp | null) {
  return waitFor(`${name} to be judged`, async () => {
    const { agents } = await fleet.get<ClusterDto>('/v1/clusters/shop');
    const standby = agents.find((agent) => agent.name === name)?.standby;
    return standby && (problem ? problem.test(standby.problem ?? '') : standby.problem === null);
  });
}

async function caughtUp(primary: Site, standby: Site) {
  const lsn = await primary.cluster.value('SELECT pg_current_wal_lsn()');
  await standby.cluster.waitUntil(`pg_last_wal_replay_lsn() >= '${lsn}'`);
}

describe.skipIf(lacks('Redis'))('with streaming replication', () => {
  it('backs up from a healthy standby, and says why when it does not', async () => {
    const { primary, standby, fleet } = await pair();
    await serve(fleet, 'a', primary);
    const alone = await fleet.finished(
      await fleet.post('shop/backups', { mode: 'full', backupFrom: 'standby' }),
    );
    expect(alone.error).toMatchObject({
      code: 'STANDBY_NOT_READY',
      message: expect.stringMatching('no agent has a standby'),
    });
    await serve(fleet, 'b', standby);
    await judged(fleet, 'b', null);

    await fleet.send('PUT', '/v1/policies/p', { cluster: 'shop', backupFrom: 'prefer-standby' });
    const expectIncrement = async (from: number, where: object) => {
      await primary.sql(
        insertRows('t', from, from + 99),
        `UPDATE t SET note = '${from}' WHERE id % 50 = 0`,
      );
      const workflow = await fleet.run('shop/backups', { mode: 'incremental' });
      expect(workflow).toMatchObject({
        ...where,
        result: { backup: { mode: 'incremental', status: 'OK' } },
      });
      expect(await rowsOf(await primary.restoreBackup(workflow.result['backup']), 't')).toBe(
        await rowsOf(primary.cluster, 't'),
      );
    };
    await expectIncrement(6000, { agent: 'b', agentReason: null });
    expect((await fleet.run('shop/backups', { mode: 'archive' })).agent).toBe('a');

    await standby.sql(
      `ALTER SYSTEM SET recovery_min_apply_delay = '1h'`,
      'SELECT pg_reload_conf()',
    );
    await judged(fleet, 'b', /delayed/);
    await expectIncrement(7000, {
      agent: 'a',
      agentReason: expect.stringMatching('b: it is delayed by 1h'),
    });
    const refused = await fleet.command('backup', 'shop', '-b', 'full', '--backup-from', 'standby')
      .ended;
    expect(refused.stderr).toMatch(/delayed by 1h.*STANDBY_NOT_READY[^]*--backup-from/);

    // It looks well when it is chosen, and is gone when the copy begins.
    await standby.sql('ALTER SYSTEM RESET recovery_min_apply_delay', 'SELECT pg_reload_conf()');
    await judged(fleet, 'b', null);
    await standby.cluster.stop();
    await expectIncrement(8000, {
      agent: 'a',
      agentReason: expect.stringMatching(/b: (the backup has failed|its server is stopped)/),
    });
  });

  it('begins a scheduled INCR again on the new primary after a crash, and saves the last WAL of the old', async () => {
    const { primary, standby, full, fleet } = await pair();
    const agent = await serve(fleet, 'a', primary, tripwire('SIGSTOP', 'storeSlices'));
    await serve(fleet, 'b', standby);
    await primary.sql(insertRows('t', 6000, 6100));
    await fleet.send('PUT', '/v1/policies/p', {
      cluster: 'shop',
      spread: '0s',
      schedules: { incremental: '* * * * * *' },
    });
    await frozen(agent);
    await fleet.send('DELETE', '/v1/policies/p');

    // These commits reach neither the standby nor the archiver.
    await caughtUp(primary, standby);
    await standby.sql(`ALTER SYSTEM SET primary_conninfo = ''`, 'SELECT pg_reload_conf()');
    await standby.cluster.waitUntil('NOT EXISTS (SELECT FROM pg_stat_wal_receiver)');
    await primary.sql(insertRows('t', 7000, 7010));
    const last = await rowsOf(primary.cluster, 't');
    await primary.cluster.stop('immediate');
    await standby.sql('SELECT pg_promote()', insertRows('t', 8000, 8100));
    agent.process.kill('SIGCONT');

    const [started] = await listWorkflows(fleet, 'kind=backup');
    expect(await fleet.finished(started)).toMatchObject({
      state: 'succeeded',
      agent: 'b',
      agentReason: expect.stringMatching('begins again on b'),
      result: { backup: { mode: 'incremental', timeline: 2, parentId: full.id } },
    });
    expect(await rowsOf(await primary.restoreCopy(), 't')).toBe(await rowsOf(standby.cluster, 't'));
    await agent.printed(/saved its last WAL/);
    expect(await rowsOf(await primary.restoreCopy('--recovery-target-timeline=1'), 't')).toBe(last);
  });

  it('moves a backup whose host has died with its agent, which commits nothing when it is back', async () => {
    const { primary, standby, fleet } = await pair();
    const agent = await serve(fleet, 'a', primary, tripwire('SIGKILL', 'storeSlices'));
    await serve(fleet, 'b', standby);
    await primary.sql(insertRows('t', 6000, 6100));
    const started = await fleet.post('shop/backups', { mode: 'incremental' });
    await agent.ended;
    await caughtUp(primary, standby);
    await primary.cluster.stop('immediate');
    await standby.sql('SELECT pg_promote()', insertRows('t', 8000, 8100));

    expect(await fleet.finished(started)).toMatchObject({
      state: 'succeeded',
      agent: 'b',
      run: 2,
      result: { backup: { mode: 'incremental' } },
    });
    await (await serve(fleet, 'a', primary)).printed(/the workflow was cancelled/);
    expect(await primary.statuses()).toEqual(['OK', 'ERROR', 'OK']);
    expect(await rowsOf(await primary.restoreCopy(), 't')).toBe(await rowsOf(standby.cluster, 't'));
  });
});
