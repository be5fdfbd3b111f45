import { expect, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';
import { setStandbyNames, startStream, streamed } from '../support/stream.js';

const WAITERS = `(SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep')`;

it('a plain stream stands in for no standby, whenever the setting changes, and holds up no commit that names it', async () => {
  const site = await Site.create();
  const { cluster } = site;
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  const standby = await site.standby();
  const stream = await startStream(site);
  let id = 10;
  const commit = (level: string) =>
    site.sql(`SET synchronous_commit = ${level}`, insertRows('t', ++id, id));
  const setNames = async (names: string) => {
    await setStandbyNames(site, names);
    // A commit waits only once the checkpointer has seen the setting.
    await site.sql('CHECKPOINT');
  };
  /** Returns once the stream has stored the commit and said so, which must not have ended it. */
  const heldCommit = async (level: string) => {
    const done = commit(level);
    await cluster.waitUntil(`${WAITERS} = 1`);
    const lsn = await cluster.value('SELECT pg_current_wal_flush_lsn()');
    await cluster.waitUntil(
      `EXISTS (SELECT FROM pg_stat_replication WHERE application_name = 'pgmuster' AND write_lsn >= '${lsn}')`,
    );
    expect(await cluster.value(`SELECT ${WAITERS}`)).toBe('1');
    return { done };
  };

  // Named beside a standby, it counts for a flush, and not for remote_apply.
  const name = await cluster.value(
    `SELECT application_name FROM pg_stat_replication WHERE application_name <> 'pgmuster'`,
  );
  for (const names of ['ANY 1 (*)', `ANY 1 (pgmuster, "${name}")`]) {
    await standby.sql('SELECT pg_wal_replay_pause()');
    await standby.waitUntil(`pg_get_wal_replay_pause_state() = 'paused'`);
    await setNames(names);
    const { done } = await heldCommit('remote_apply');
    await standby.sql('SELECT pg_wal_replay_resume()');
    await done;
    expect(await standby.value('SELECT max(id) FROM t')).toBe(String(id));
  }
  await setNames(`ANY 2 (pgmuster, "${name}")`);
  await commit('remote_apply');

  await standby.stop();
  for (const [names, level] of [
    ['*', 'on'],
    ['FIRST 1 (absent, "*")', 'remote_write'],
  ]) {
    await setNames(names);
    const { done } = await heldCommit(level);
    // Its slot still moves on, shows as streamed, and is not to be taken away.
    await streamed(site);
    const status = JSON.parse((await site.run('status', '--json')).stdout);
    expect(status.archiver.stream).toMatchObject({ state: 'streaming', synchronous: false });
    await setNames('pgmuster');
    await done;
    await commit('remote_apply');
  }
  expect(stream.stderr).toContain('does not count as a standby for "*"');

  await setNames('*');
  await cluster.waitUntil(`EXISTS (SELECT FROM pg_replication_slots WHERE temporary)`);
  await site.refuses(['stream', '--drop-slot'], 'LOCKED', 23);
  await commit('local');
  const rows = await rowsOf(cluster, 't');
  await cluster.stop();
  await cluster.start();
  await commit('local');
  await site.sql('SET synchronous_commit = local', `DELETE FROM t WHERE id = ${id}`, 'CHECKPOINT');
  await streamed(site);
  await stream.kill();

  await setNames('ANY 2 (pgmuster, standby1)');
  await waitFor('status to say that commits wait', async () =>
    /^CRITICAL:.*commits wait/s.test((await site.run('status')).stdout),
  );

  await setNames('*');
  const asked = await startStream(site, '--synchronous');
  expect(asked.stderr).toMatch(/WARNING: "\*" in synchronous_standby_names matches/);
  await site.sql('SET synchronous_commit = remote_apply', 'CREATE TABLE last ()');
  await site.destroy();
  await asked.kill();
  expect(await rowsOf(await site.restoreCopy('--copy'), 't')).toBe(rows);
});
