import { execFileSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { filesUnder, frozen, thaw, tripwire } from '../support/faults.js';
import {
  Site,
  amcheck,
  createTable,
  expectError,
  insertRows,
  recover,
  rowsOf,
} from '../support/site.js';

/** Starts a backup that stops once it has listed the files and before it reads them. */
function pausedBackup(site: Site, mode = 'full', env = {}, nth = 1) {
  return frozen(
    site.start(['backup', '-b', mode, '--jobs=1', '--json'], {
      ...tripwire('SIGSTOP', 'storeSlices', nth),
      ...env,
    }),
  );
}

it('fails when its session is lost in mid-copy, and the next backup restores', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1000));

  const backup = await pausedBackup(site);
  await site.sql(
    `SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE application_name = 'pgmuster'`,
  );
  expectError(await thaw(backup), 'SESSION_LOST', 15);
  expect(filesUnder(join(site.repository, 'backups'))).toEqual([]);

  await site.backUp('full');
  expect(await site.statuses()).toEqual(['ERROR', 'OK']);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it("outlasts the server's idle and statement timeouts", async () => {
  const site = await Site.create();
  await site.sql(
    createTable('t', 1000),
    'CREATE ROLE hurried SUPERUSER LOGIN',
    `ALTER ROLE hurried SET idle_session_timeout = '2s'`,
    `ALTER ROLE hurried SET transaction_timeout = '2s'`,
  );

  const backup = await pausedBackup(site, 'full', { PGUSER: 'hurried', PGDATABASE: 'postgres' });
  await site.cluster.waitUntil(
    `(SELECT now() - state_change > '2.5s' FROM pg_stat_activity WHERE usename = 'hurried')`,
  );
  expect(await thaw(backup)).toMatchObject({ code: 0 });
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it.each([
  ['in mid-copy', 'storeSlices', 2],
  ['just before it commits', 'link .*\\.4\\.json', 1],
])('cannot commit after it was frozen %s past its lease', async (_, step, nth) => {
  const site = await Site.create();
  await site.sql(createTable('t', 1000));
  const env = { PGMUSTER_LEASE_SECONDS: '2', ...tripwire('SIGSTOP', step, nth) };
  const sleeper = await frozen(site.start(['backup', '-b', 'full'], env));

  await site.sql(insertRows('t', 1001, 2000));
  await waitFor(
    'the lease to pass',
    async () => (await site.run('backup', '-b', 'full')).code === 0,
  );
  const { code } = await thaw(sleeper);
  expect(code).not.toBe(0);

  await site.json('validate');
  expect(await site.statuses()).toEqual(['ERROR', 'OK']);
  expect(readdirSync(join(site.repository, 'backups'))).toHaveLength(1);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it('lets one backup run at a time', async () => {
  const site = await Site.create();
  const first = await pausedBackup(site);
  expect(await site.refuses(['backup', '-b', 'full'], 'LOCKED', 23)).toContain(
    `pid: ${first.process.pid}`,
  );

  await site.json('validate');
  expect(await thaw(first)).toMatchObject({ code: 0 });
  expect(await site.statuses()).toEqual(['DONE']);
});

it.each(['full', 'incremental'])(
  'copes with files that vanish, shrink and grow during a backup (%s)',
  async (mode) => {
    const site = await Site.create({ initdb: [] });
    await site.sql(
      'CREATE DATABASE doomed',
      ...['dropped', 'shrunk', 'grown', 'rewritten'].map((name) => createTable(name, 20_000)),
    );
    if (mode === 'incremental') await site.backUp('full');

    await site.sql(`ALTER SYSTEM SET work_mem = '5MB'`);
    const backup = await pausedBackup(site, mode);
    const longValue = 'x'.repeat(20_000);
    await site.sql(
      'DROP TABLE dropped',
      'DROP DATABASE doomed',
      'DELETE FROM shrunk WHERE id > 100',
      'VACUUM shrunk',
      insertRows('grown', 20_001, 40_000),
      'VACUUM FULL rewritten',
      createTable('fresh', 500),
      `ALTER SYSTEM SET archive_cleanup_command = '${longValue}'`,
      `ALTER SYSTEM SET work_mem = '7MB'`,
      'CHECKPOINT',
    );
    const { stdout, code } = await thaw(backup);
    expect(code).toBe(0);

    const copy = await site.restoreBackup(JSON.parse(stdout));
    for (const table of ['shrunk', 'grown', 'rewritten', 'fresh']) {
      expect(await rowsOf(copy, table)).toBe(await rowsOf(site.cluster, table));
    }
    expect(await copy.value(`SELECT to_regclass('dropped')`)).toBe('null');
    expect(await copy.value('SHOW work_mem')).toBe('7MB');
    await amcheck(copy);
  },
);

it('restores a table of more than one 1 GB segment, written to during the backups, with sound checksums', async () => {
  const site = await Site.create({
    initdb: ['--data-checksums'],
    settings: { archive_command: 'true' },
  });
  // One row to a page, so that a gigabyte takes little WAL and time.
  await site.sql(
    'CREATE TABLE big (id int, n int, pad text) WITH (fillfactor = 10)',
    `INSERT INTO big SELECT n, 0, repeat('x', 450) FROM generate_series(1, 135000) AS n`,
    'CHECKPOINT',
  );
  await site.archiveWal();
  await site.sql(
    `ALTER SYSTEM SET archive_command = 'cp %p ${site.cluster.arclogPath}/%f'`,
    'SELECT pg_reload_conf()',
  );
  const path = await site.cluster.value(`SELECT pg_relation_filepath('big')`);
  expect(statSync(join(site.cluster.pgdata, `${path}.1`)).size).toBeGreaterThan(0);

  const touch = () =>
    site.sql(
      `UPDATE big SET n = n + 1 WHERE ctid IN ('(7,1)', '(131071,1)', '(131072,1)', '(134000,1)') OR n > 0`,
      'CHECKPOINT',
    );
  for (const mode of ['full', 'incremental']) {
    const backup = await pausedBackup(site, mode, {}, 3);
    await touch();
    const outcome = await thaw(backup);
    expect(outcome.stderr).not.toMatch(/WARNING/);
    expect(await site.json('validate')).toMatchObject([{ mode, status: 'OK' }]);
  }

  const copy = await site.restoreCopy();
  expect(await copy.value(`SELECT count(*) || ' ' || sum(n) FROM big`)).toBe('135000 8');
});

it("refuses a stale clone of the cluster, and another cluster's server", async () => {
  const site = await Site.create();
  await site.cluster.stop();
  const clone = (await site.clone()).pgdata;
  await site.cluster.start();
  await site.sql(createTable('t', 10));

  // Until the server's next checkpoint, the two control files agree; a backup forces one.
  expect(await site.refuses(['backup', '-b', 'full', '-D', clone], 'WRONG_CLUSTER', 10)).toMatch(
    /does not run on/,
  );
  const other = await Site.create({ name: 'other', initdb: [] });
  await site.refuses(
    ['backup', '-b', 'full', '-p', String(other.cluster.port)],
    'WRONG_CLUSTER',
    10,
  );
  await site.refuses(['backup', '-b', 'full', '-D', other.cluster.pgdata], 'WRONG_CLUSTER', 10);

  await site.backUp('full');
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it('reuses nothing of an interrupted backup', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 20_000));
  const { code } = await site.start(
    ['backup', '-b', 'full'],
    tripwire('SIGKILL', 'rename .*manifest'),
  ).ended;
  expect(code).toBe(null);

  await site.sql(`UPDATE t SET note = 'changed' WHERE id % 7 = 0`);
  const backup = await site.backUp('full');
  expect(readdirSync(join(site.repository, 'backups'))).toEqual([backup.id]);
  expect(await rowsOf(await site.restoreBackup(backup), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it('leaves out what PostgreSQL leaves out, and nothing else', async () => {
  const site = await Site.create();
  const inData = (...parts: string[]) => join(site.cluster.pgdata, ...parts);
  await using session = await site.cluster.connect();
  await session.query(
    `CREATE TEMP TABLE scratch AS SELECT 1; SELECT pg_create_physical_replication_slot('slot')`,
  );
  const temporary = (await session.query(`SELECT pg_relation_filepath('scratch') AS path`)).rows[0]
    .path;

  for (const folder of ['base/pgsql_tmp', 'notes', 'my_stuff/pg_wal']) {
    mkdirSync(inData(folder), { recursive: true });
  }
  const left = [
    'base/pgsql_tmp/pgsql_tmp1.0',
    'pg_stat_tmp/x',
    'pg_snapshots/x',
    'postgresql.auto.conf.tmp',
    'backup_manifest',
    'tablespace_map',
    '.DS_Store',
  ];
  const kept = ['notes/server.log', 'my_stuff/pg_wal/x', 'my_stuff/t1_2', 'empty'];
  for (const path of [...left, ...kept]) writeFileSync(inData(path), path === 'empty' ? '' : 'x');
  symlinkSync('/etc/hostname', inData('link'));
  execFileSync('mkfifo', [inData('fifo')]);

  expect((await site.run('backup', '-b', 'full')).stderr).toMatch(
    /WARNING: "link" is a symbolic link/,
  );
  const copy = await site.restoreFiles();
  const exists = (path: string) => existsSync(join(copy.pgdata, path));

  expect(
    [
      ...left,
      temporary,
      'link',
      'fifo',
      'postmaster.pid',
      'pg_replslot/slot',
      'global/pg_internal.init',
    ].filter(exists),
  ).toEqual([]);
  expect(
    [...kept, 'pg_replslot', 'pg_subtrans', 'backup_label'].filter((path) => !exists(path)),
  ).toEqual([]);
  await recover(copy);
});

it('refuses a cluster whose database directory is a link, which a backup would lack', async () => {
  const site = await Site.create();
  symlinkSync(
    await site.sandbox.directory('elsewhere'),
    join(site.cluster.pgdata, 'base', '99999'),
  );
  await site.refuses(['backup', '-b', 'full'], 'UNSUPPORTED_CLUSTER', 10);
});

it('is not complete without its WAL', async () => {
  const site = await Site.create({ settings: { archive_command: 'false' } });
  const args = ['backup', '-b', 'full', '--archive-timeout=1'];
  expect(await site.refuses(args, 'WAL_NOT_ARCHIVED', 20)).toMatch(/lastFailed: 0000/);

  await site.sql(`ALTER SYSTEM SET archive_command = 'true'`, 'SELECT pg_reload_conf()');
  await site.refuses(args, 'WAL_NOT_ARCHIVED', 20);
  expect(await site.statuses()).toEqual(['ERROR', 'ERROR']);

  await site.cluster.stop();
  await site.cluster.configure({ archive_mode: 'off' });
  await site.cluster.start();
  await site.refuses(args, 'CLUSTER_NOT_READY', 10);
});

it('refuses to vouch for WAL with a gap', async () => {
  const site = await Site.create();
  await site.backUp('full');
  const lost = await site.archiveWal();
  rmSync(join(site.cluster.arclogPath, lost));
  expect(await site.refuses(['backup', '-b', 'archive'], 'WAL_NOT_ARCHIVED', 20)).toContain(lost);
});
