import { existsSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { runProgram } from '#postgres/server/pg-ctl';

import { frozen, thaw, tripwire } from '../support/faults.js';
import { Site, amcheck, createTable, expectError, insertRows, rowsOf } from '../support/site.js';

async function pair() {
  const site = await Site.create();
  await site.sql(createTable('t', 5000));
  await site.backUp('full');
  const standby = await site.standby();
  const fromStandby = [
    '-D',
    standby.pgdata,
    '--standby-host=127.0.0.1',
    `--standby-port=${standby.port}`,
  ];
  return { site, standby, fromStandby };
}

it('restores a standby that streams, backs it up, and restores that as a primary', async () => {
  const { site, standby, fromStandby } = await pair();
  await site.sql(insertRows('t', 5001, 6000));
  await standby.waitUntil('(SELECT count(*) = 6000 FROM t)');
  await site.refuses(['backup', '-b', 'full', '-D', standby.pgdata], 'STANDBY_NOT_READY', 10);
  await site.refuses(
    [
      'backup',
      '-b',
      'full',
      '-D',
      standby.pgdata,
      '--standby-host=127.0.0.1',
      `--standby-port=${site.cluster.port}`,
    ],
    'STANDBY_NOT_READY',
    10,
  );

  // The primary is idle, so its last segment is closed for the backup's sake.
  await site.backUp('full', ...fromStandby);

  await site.sql('DELETE FROM t WHERE id % 3 = 0');
  const backup = await frozen(
    site.start(
      ['backup', '-b', 'incremental', '--json', ...fromStandby],
      tripwire('SIGSTOP', 'storeSlices'),
    ),
  );
  // This ruins a backup that was started on the standby. One started on the primary forces them on.
  await site.sql(
    'ALTER SYSTEM SET full_page_writes = off',
    'SELECT pg_reload_conf()',
    'CHECKPOINT',
    `UPDATE t SET note = 'x' WHERE id % 5 = 0`,
    'CHECKPOINT',
  );
  await standby.waitUntil(`EXISTS (SELECT FROM t WHERE note = 'x')`);
  await standby.sql('CHECKPOINT');
  const incremental = JSON.parse((await thaw(backup)).stdout);

  const copy = await site.restoreBackup(incremental);
  expect(existsSync(join(copy.pgdata, 'standby.signal'))).toBe(false);
  expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
  await amcheck(copy);
});

it('waits for a lagging standby, but not for ever, and fails if it is promoted', async () => {
  const { site, standby, fromStandby } = await pair();
  await standby.sql('SELECT pg_wal_replay_pause()');
  await site.sql(insertRows('t', 5001, 6000));
  const backUp = ['backup', '-b', 'full', ...fromStandby];
  expect(await site.refuses([...backUp, '--standby-timeout=1'], 'STANDBY_NOT_READY', 10)).toMatch(
    /does not catch up/,
  );

  const patient = site.start([...backUp, '--json']);
  await patient.printed(/waiting for the standby/);
  await standby.sql('SELECT pg_wal_replay_resume()');
  const copy = await site.restoreBackup(JSON.parse(await patient.succeeded()));
  expect(await copy.value('SELECT count(*) FROM t')).toBe('6000');

  const doomed = await frozen(site.start(backUp, tripwire('SIGSTOP', 'storeSlices')));
  await standby.sql([
    `ALTER SYSTEM SET archive_command = 'true'`,
    'SELECT pg_reload_conf()',
    'SELECT pg_promote()',
  ]);
  expectError(await thaw(doomed), 'STANDBY_NOT_READY', 10);
  expect(await site.statuses()).toEqual(['OK', 'ERROR', 'OK', 'ERROR']);

  // Back in recovery, it is further on than the primary, but on a timeline of its own.
  await standby.sql([insertRows('t', 6001, 60_000), `ALTER SYSTEM SET primary_conninfo = ''`]);
  await standby.stop();
  await runProgram('touch', [join(standby.pgdata, 'standby.signal')], site.sandbox);
  await standby.start();
  expect(await site.refuses(backUp, 'STANDBY_NOT_READY', 10)).toMatch(/another timeline/);
});
