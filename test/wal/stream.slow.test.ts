import { execFileSync, execSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import type { ClusterDto } from '../../apps/api/src/clusters/cluster.dto.js';
import { cleanEnvironment } from '../../sandbox/child.js';
import { waitFor } from '../../sandbox/wait.js';
import { sabotage } from '../support/faults.js';
import { Shop, lacksPatroni } from '../support/patroni.js';
import { bucketSite } from '../support/s3.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';
import { setStandbyNames, startStream, streamed } from '../support/stream.js';

const UNAVAILABLE = { status: 503, body: '<Error><Code>SlowDown</Code></Error>' };
const IS_WAITING = `EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep')`;

it('acknowledges only what the bucket has, lets a server shut down without it, and makes no request when idle', async () => {
  const { server, site } = await bucketSite({ settings: { wal_sender_timeout: '4s' } });
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  const stream = await startStream(site, '--synchronous');
  await setStandbyNames(site, 'pgmuster');

  // The server logs its running transactions a while after the last change, so this counts by WAL.
  const position = () => site.cluster.value('SELECT pg_current_wal_insert_lsn()');
  await waitFor('a quiet time that is longer than the timeout', async () => {
    await streamed(site);
    const [lsn, calls, until] = [await position(), server.calls.length, Date.now() + 6000];
    await waitFor('that time to pass', () => Date.now() > until);
    if ((await position()) !== lsn) return false;
    return server.calls.length === calls;
  });
  expect(stream.stderr).not.toContain('WARNING');

  for (let id = 11; id <= 260; id++) await site.sql(insertRows('t', id, id));
  const pieces = () =>
    server.calls.filter(({ method, key }) => method === 'PUT' && key.includes('/stream/'));
  const fetched = server.calls.length;
  await site.json('restore', '--check', '-D', site.sandbox.path('nowhere'));
  const read = new Set(
    server.calls
      .slice(fetched)
      .filter(({ key }) => key.includes('/stream/'))
      .map(({ key }) => key),
  );
  expect(pieces().length).toBeGreaterThan(250);
  expect(read.size, 'pieces are merged').toBeLessThan(150);

  server.fault = () => UNAVAILABLE;
  const commit = site.sql(insertRows('t', 261, 261)).catch(() => {});
  await site.cluster.waitUntil(IS_WAITING);
  await stream.printed(/WARNING/);
  expect(await site.cluster.value(`SELECT ${IS_WAITING}`)).toBe('true');
  await site.cluster.stop('fast');
  await commit;

  server.fault = undefined;
  await site.cluster.start();
  await site.sql(insertRows('t', 262, 262));
  const rows = await rowsOf(site.cluster, 't');
  await stream.kill();
  await site.destroy();
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(rows);

  const missing = { status: 404, body: '<Error><Code>NoSuchKey</Code></Error>' };
  const [, end] = pieces().at(-1)!.key.split('-');
  server.fault = (call, pass) => (call.key.endsWith(`-${end}`) ? missing : pass(call));
  const { code, stderr } = await site.run('restore', '--check');
  expect([code, stderr]).toEqual([22, expect.stringMatching(/damaged/)]);
});

it('stores everything at a fast shutdown under load, and replaces a slot that the server has given up', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  const stream = await startStream(site);

  const load = (async () => {
    for (let from = 100; ; from += 1000) await site.sql(insertRows('t', from, from + 999));
  })().catch(() => {});
  await site.cluster.waitUntil('(SELECT count(*) > 20000 FROM t)');
  await site.cluster.stop('fast');
  await load;
  await site.cluster.start();
  await streamed(site);

  await site.sql(`ALTER SYSTEM SET max_slot_wal_keep_size = '2MB'`, 'SELECT pg_reload_conf()');
  await stream.kill();
  for (let i = 0; i < 6; i++) await site.archiveWal();
  await site.sql('CHECKPOINT');
  expect((await site.run('status')).stdout).toContain('has lost its slot');
  const again = await startStream(site);
  expect(again.stderr).toContain('has given the slot "pgmuster" up');
  await site.sql(insertRows('t', 11, 20));
  await streamed(site);
  const rows = await rowsOf(site.cluster, 't');
  await site.destroy();
  await again.kill();
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(rows);
  await site.json('validate', '--recheck');
});

it("takes the old timelines' last WAL from a new primary, and leaves a former one alone", async () => {
  const site = await Site.create({ settings: { wal_keep_size: '64MB' } });
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  const heir = site.on(await site.standby());
  const waiting = heir.start(['stream']);
  await waiting.printed(/the server is in recovery/);
  await waiting.kill();

  // No archiver gets these segments, nor the two history files, into the repository.
  for (const each of [site, heir]) {
    await each.sql(`ALTER SYSTEM SET archive_command = 'false'`, 'SELECT pg_reload_conf()');
  }
  await site.sql(insertRows('t', 11, 20_000));
  await heir.cluster.waitUntil('(SELECT count(*) = 20000 FROM t)');
  await heir.sql('SELECT pg_promote()', insertRows('t', 20_001, 30_000));
  await heir.cluster.stop();
  execFileSync('cp', [
    '-p',
    join(heir.cluster.pgdata, 'PG_VERSION'),
    join(heir.cluster.pgdata, 'standby.signal'),
  ]);
  await heir.cluster.configure({
    primary_conninfo: '',
    restore_command: '',
    recovery_target_timeline: 'current',
  });
  await heir.cluster.start();
  await heir.sql('SELECT pg_promote()', insertRows('t', 30_001, 30_010));
  const stream = await startStream(heir);
  expect(readdirSync(join(site.repository, 'history'))).toEqual([
    '00000002.history',
    '00000003.history',
  ]);

  await site.sql(insertRows('t', -5, -1));
  await site.start(['stream']).printed(/the cluster has gone on in 3/);
  expect(await site.sql('TABLE pg_replication_slots')).toEqual([]);

  const rows = await rowsOf(heir.cluster, 't');
  await stream.kill();
  await heir.cluster.stop('immediate');
  await site.destroy();
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(rows);
});

it('follows a restore to an earlier point, expires the ended timeline, and refuses a volume that was set back', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 2000));
  await site.backUp('full');
  const stream = await startStream(site);
  await site.sql('DELETE FROM t');
  const [{ xid }] = await site.json('events');
  await site.archiveWal();
  await site.sql(insertRows('t', 1, 5));
  await streamed(site);

  await site.restoreInPlace('--before', String(xid));
  await site.sql(insertRows('t', 2001, 2005));
  await streamed(site);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
  const ofFirstTimeline = () =>
    readdirSync(join(site.repository, 'stream')).filter((name) => name.startsWith('00000001'));
  expect(ofFirstTimeline()).toHaveLength(1);
  await site.backUp('full');
  await site.json('expire', '--keep-data-generations', '1');
  expect(ofFirstTimeline()).toEqual([]);

  await site.cluster.stop();
  const snapshot = site.sandbox.path('main', 'snapshot');
  execFileSync('cp', ['-a', site.cluster.pgdata, snapshot]);
  await site.cluster.start();
  await site.sql(insertRows('t', 3001, 3100));
  await streamed(site);
  await site.cluster.stop('immediate');
  rmSync(site.cluster.pgdata, { recursive: true });
  execFileSync('cp', ['-a', snapshot, site.cluster.pgdata]);
  await site.cluster.start();
  expect((await stream.ended).stderr).toContain('[WAL_CONFLICT]');

  const other = await Site.create({ sandbox: site.sandbox, name: 'other', initdb: [] });
  await site.on(other.cluster).refuses(['stream'], 'WRONG_CLUSTER', 10);
  expect(existsSync(join(other.cluster.pgdata, 'pg_replslot', 'pgmuster'))).toBe(false);
});

it.skipIf(lacksPatroni())(
  'is run by the agents through a switchover, shows in the API, and takes its slot along when turned off',
  async () => {
    const shop = await Shop.create(2);
    const [first, second] = shop.nodes;
    const fleet = await shop.enlist();
    const cluster = () => fleet.get<ClusterDto>('/v1/clusters/shop');
    const slots = (node) =>
      node.cluster.sql(`SELECT FROM pg_replication_slots WHERE slot_name = 'pgmuster'`);
    await first.cluster.sql(createTable('t', 100));
    await fleet.run('shop/backups', { mode: 'full' });
    for (const node of shop.nodes) await shop.startAgent(node, {}, { stream: 'synchronous' });
    await first.patronictl('edit-config', '--force', '-p', 'synchronous_standby_names=pgmuster');
    await waitFor('no commit to be at risk', async () => {
      const { archiver, secondsAtRisk } = await cluster();
      return archiver?.stream?.synchronous && secondsAtRisk === 0;
    });
    expect(await (await fleet.request('GET', '/metrics')).text()).toMatch(
      /^pgmuster_stream_up\{cluster="shop"\} 1$/m,
    );

    // The command that check gives keeps the entries that were there.
    await first.patronictl('edit-config', '--force', '-s', 'ignore_slots=[{name: cdc}]');
    const fix = await waitFor('Patroni to have the list', async () => {
      const { stdout } = await shop.site(first).run('check', '--json', '--patroni-url', first.url);
      const found = JSON.parse(stdout).find(({ name }) => name === 'patroni').fix;
      return found?.includes('cdc') && found;
    });
    execSync(fix.slice(fix.indexOf('patronictl')), {
      env: { ...cleanEnvironment(), PATRONICTL_CONFIG_FILE: first.file },
    });
    expect(await first.patronictl('show-config')).toMatch(/name: cdc\n- name: pgmuster\n/);

    await shop.switchOver(second);
    await second.cluster.sql(insertRows('t', 101, 110));
    const copy = await shop.site(second).restoreCopy('--copy');
    expect(await rowsOf(copy, 't')).toBe(await rowsOf(second.cluster, 't'));
    await first.becomes('replica');
    await waitFor(
      'the former primary to lose its slot',
      async () => (await slots(first)).length === 0,
    );

    await shop.startAgent(second);
    await waitFor('the slot to go', async () => (await slots(second)).length === 0);
  },
);

it('shows a timeline that is only streamed, misses its lost pieces, and says when commits wait', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.archiveWal();
  await site.sql(insertRows('t', 11, 11));
  await site.restoreInPlace();
  const stream = await startStream(site, '--synchronous');
  expect(stream.stderr).toContain('no commit waits for this stream');
  await site.sql(insertRows('t', 12, 12));
  await streamed(site);
  await site.refuses(['stream', '--drop-slot'], 'LOCKED', 23);
  await stream.kill();

  const timelines = async () =>
    (await site.json('show', 'windows')).map(({ timeline, living, gaps }) => [
      timeline,
      living,
      gaps.length,
    ]);
  expect(await timelines()).toEqual([
    [1, false, 0],
    [2, true, 0],
  ]);
  await site.json('validate', '--recheck');

  await setStandbyNames(site, 'pgmuster');
  expect((await site.run('stream', '--drop-slot')).stderr).toContain('commits wait until');
  expect((await site.run('status')).stdout).toMatch(/^CRITICAL: commits wait/);

  await site.cluster.stop('immediate');
  rmSync(join(site.repository, 'stream'), { recursive: true });
  expect((await timelines()).at(-1)).toEqual([2, true, 1]);
  expect(await site.refuses(['validate'], 'WAL_GAP', 22)).toContain('timeline 2');
  expect((await site.run('status')).code).toBe(2);
  const restore = ['restore', '--check', '-D', site.sandbox.path('nowhere')];
  expect(await site.refuses(restore, 'CORRUPT_DATA', 22)).toContain('first streamed piece');
});

it('leaves a repository that restores, wherever it is killed as it begins a segment', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  const first = await startStream(site);
  await first.kill();

  for (let nth = 1; nth <= 12; nth++) {
    await site.archiveWal();
    await site.backUp('archive');
    // Clearing the last round's pieces away would take the counted calls.
    for (const folder of ['stream', 'streamed']) {
      rmSync(join(site.repository, folder), { recursive: true, force: true });
    }
    const stream = site.start(
      ['stream', '--synchronous'],
      sabotage(site.sandbox, { kind: 'kill', nth, under: `${site.repository}/stream` }),
    );
    await waitFor('the kill', async () => {
      await site.sql(`UPDATE t SET note = 'changed' WHERE id = 1`);
      return !stream.running;
    });
    const { code, stderr } = await site.run(
      'restore',
      '--check',
      '-D',
      site.sandbox.path('nowhere'),
    );
    expect(code, `${stream.stderr}${stderr}`).toBe(0);
  }
});
