import { expect, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { backUpThroughGate } from '../support/backup-gate.js';
import { RemoteSite, caughtUp } from '../support/remote.js';
import { createTable, insertRows, rowsOf } from '../support/site.js';

const healthy = (site: RemoteSite) =>
  waitFor('health', async () => (await site.reasons()).length === 0);

it('is green only while a stream stores, and shows a lost slot as a gap', async () => {
  const site = await RemoteSite.create({
    settings: {
      max_slot_wal_keep_size: '4MB',
      synchronous_standby_names: '*',
      synchronous_commit: 'local',
    },
  });
  await site.sql(createTable('t', 100));
  await site.backUp('full');
  expect(await site.reasons()).toEqual(['critical ARCHIVING_OFF', 'warning STREAM_BEHIND']);

  // It moves its slot without SQL, and yet never counts as the standby that "*" waits for.
  const stream = await site.stream();
  await site.sql(insertRows('t', 101, 200));
  await site.streamed();
  expect(await site.sql(`SELECT FROM pg_stat_replication WHERE sync_state <> 'async'`)).toEqual([]);
  await healthy(site);
  expect((await site.json('check')).find(({ name }) => name === 'stream').status).toBe('ok');

  stream.process.kill('SIGSTOP');
  await site.sql(insertRows('t', 201, 300));
  expect(await site.reasons()).toEqual(['warning STREAM_BEHIND']);
  await stream.kill();
  expect(await site.reasons()).toContain('critical ARCHIVING_OFF');

  await site.passSegments(8);
  expect(await site.reasons()).toContain('critical WAL_GAP');
  await site.refuses(['backup', '-b', 'archive'], 'WAL_NOT_ARCHIVED', 20);
  expect((await site.stream()).stderr).toContain('has lost WAL that the repository lacks');
  await site.sql(insertRows('t', 301, 400));
  await site.streamed();
  expect(await site.reasons()).toEqual(['critical WAL_GAP']);

  await site.backUp('incremental');
  await waitFor('a bridged gap', async () => String(await site.reasons()) === 'warning WAL_GAP');
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));

  await site.cluster.stop();
  expect(await site.reasons()).toContain('critical SERVER_STOPPED');
});

it('protects a cluster through a standby alone, while the primary is idle and across a promotion', async () => {
  const origin = await RemoteSite.create({ settings: { wal_keep_size: '64MB' } });
  const { sandbox, cluster: primary } = origin;
  await origin.sql(createTable('t', 1000));
  await origin.backUp('full');
  const standby = await origin.standby();
  const write = async (from: number) => {
    await origin.sql(insertRows('t', from, from + 99), 'CHECKPOINT');
    await caughtUp(standby, primary);
  };
  await write(1001);

  const old = new RemoteSite(sandbox, standby, sandbox.path('main', 'format-1'));
  await old.start(['init', '--format', '1']).succeeded();
  expect(
    await old.refuses(['backup', '-b', 'full', '--archive-timeout=1'], 'WAL_NOT_ARCHIVED', 20),
  ).toContain('pgmuster upgrade');

  // With no stream, each backup ends in a segment that nobody finishes.
  const site = new RemoteSite(sandbox, standby, sandbox.path('main', 'of-standby'));
  await site.start(['init']).succeeded();
  const full = await site.backUp('full');
  const atFull = await rowsOf(standby, 't');
  await origin.passSegments(2);
  await write(1101);
  const { backup, release } = await backUpThroughGate(site, 'incremental');
  const next = await primary.value(`SELECT pg_current_wal_lsn() + 1024 * 1024`);
  await origin.passSegments(3);
  await standby.waitUntil(`(SELECT restart_lsn > '${next}' FROM pg_replication_slots)`);
  release();
  await backup.succeeded();
  await site.json('validate');
  const [{ windows, gaps }] = await site.json('show', 'windows');
  expect([windows.length, gaps.length, windows[0].to.lsn]).toEqual([2, 1, full.stopLsn]);

  const mirror = new RemoteSite(sandbox, standby, sandbox.path('main', 'mirror'));
  await site.json('mirror', mirror.repository);
  await mirror.json('drill', '-U', 'postgres');
  const first = await mirror.restoreBackup(full);
  expect(await rowsOf(first, 't')).toBe(atFull);
  await first.stop('immediate');

  await site.json('combine');
  await site.json('validate');
  await site.json('expire', '--keep-data-generations=1');
  await site.stream();
  await write(1201);
  await site.streamed();
  await healthy(site);

  await primary.stop('immediate');
  await standby.sql(['SELECT pg_promote()', insertRows('t', 1301, 1400)]);
  await site.streamed();
  await site.backUp('incremental');
  await healthy(site);
  await site.json('validate', '--recheck');
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(standby, 't'));
});

it('does not take a restored server that is paused for a standby that is streamed', async () => {
  const site = await RemoteSite.create();
  await site.sql(createTable('t', 100));
  await site.backUp('full');
  const moment = await site.cluster.now();
  await site.sql(insertRows('t', 101, 200), insertRows('t', 201, 300));
  await site.backUp('archive');

  const paused = await site.beside();
  await site.json('restore', '-D', paused.pgdata, `--recovery-target-time=${moment}`);
  await paused.start();
  await paused.waitUntil('pg_is_wal_replay_paused()');
  const { stdout } = await site.on(paused).run('status');
  expect(stdout).toContain('has less WAL than the repository');
});
