import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  symlinkSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { S3Server } from '../../sandbox/s3.js';
import { waitFor } from '../../sandbox/wait.js';
import { backUpThroughGate } from '../support/backup-gate.js';
import { ROLE, RemoteSite } from '../support/remote.js';
import { Site, createTable, insertRows, recover, rowsOf, testSandbox } from '../support/site.js';
import { SUMMARIZING } from '../support/summaries.js';

/** A COPY extends a table by more pages than it fills, and no WAL record names the others. */
const cutAndExtend = (table: string) => [
  `DELETE FROM ${table} WHERE id > 25000`,
  `VACUUM ${table}`,
  `COPY ${table} FROM PROGRAM 'seq 1 30000 | sed "s/$/,new/"' (FORMAT csv)`,
];

it('fetches only the changed pages, and none of the traps of WAL summaries brings old rows back', async () => {
  const site = await RemoteSite.create({ settings: SUMMARIZING, initdb: [] });
  const { cluster } = site;
  await site.sql(
    createTable('still', 150_000),
    ...['cut', 'late'].map(
      (name) =>
        `CREATE TABLE ${name} AS SELECT n AS id, md5(n::text) AS note FROM generate_series(1, 100000) AS n`,
    ),
    createTable('flags', 20_000),
    'CREATE UNLOGGED TABLE scratch AS SELECT 1 AS id',
    'CREATE DATABASE again OID 40000',
    'VACUUM FREEZE',
  );
  await cluster.sql(`COMMENT ON SCHEMA public IS 'the first'`, 'again');
  await site.stream();
  const full = await site.backUp('full');

  await site.sql(
    `UPDATE still SET note = 'new' WHERE id % 50000 = 0`,
    ...cutAndExtend('cut'),
    'DELETE FROM flags WHERE id % 2 = 0',
    'ALTER TABLE scratch SET LOGGED',
    'DROP DATABASE again',
    'CREATE DATABASE again OID 40000 STRATEGY file_copy',
  );
  // This one happens after the WAL has been searched, and before the backup starts.
  const { backup, release } = await backUpThroughGate(site, 'incremental', 'command');
  await site.sql(...cutAndExtend('late'));
  release();
  const outcome = await backup.ended;
  expect(outcome.stderr).not.toContain('fetching all pages');
  const incremental = JSON.parse(outcome.stdout);
  await site.json('validate');
  expect(incremental.readDataBytes).toBeLessThan(full.readDataBytes / 3);

  const files = await site.restoreFiles('--recovery-target=immediate');
  for (const table of ['still', 'cut', 'late', 'flags']) await site.expectSamePages(files, table);
  const copy = await recover(files);
  for (const table of ['still', 'cut', 'late', 'flags', 'scratch']) {
    expect(await rowsOf(copy, table)).toBe(await rowsOf(cluster, table));
  }
  expect(await copy.value(`SELECT obj_description('public'::regnamespace)`, 'again')).toBe(
    'standard public schema',
  );
  await copy.stop('immediate');

  // Without the summaries of some stretch, it fetches everything and still stores little.
  await site.sql(`ALTER SYSTEM SET summarize_wal = off`, 'SELECT pg_reload_conf()');
  await cluster.waitUntil(
    `NOT EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'walsummarizer')`,
  );
  renameSync(join(cluster.pgdata, 'pg_wal', 'summaries'), site.sandbox.path('summaries'));
  await site.sql(`COPY (SELECT) TO PROGRAM 'mkdir pg_wal/summaries'`);
  await site.passSegments(3);
  await site.streamed();
  await site.passSegments(1);
  await site.sql('ALTER SYSTEM RESET summarize_wal', 'SELECT pg_reload_conf()');
  await cluster.waitUntil(`current_setting('summarize_wal') = 'on'`);
  const fallback = await site.run('backup', '-b', 'incremental', '--json');
  expect(fallback.stderr).toMatch(/fetching all pages, .* because WAL summaries are required/);
  expect(JSON.parse(fallback.stdout).storedBytes).toBeLessThan(full.storedBytes / 10);
});

it('builds on local backups and is built on by them, for combine, events, rescue and retention too', async () => {
  const site = await Site.pushing({ settings: SUMMARIZING });
  await site.sql(createTable('t', 50_000));
  const change = (n: number) => site.sql(`UPDATE t SET note = 'round ${n}' WHERE id = ${n * 1000}`);
  const chain = [await site.backUp('full', '--remote')];
  for (const [n, way] of [[], ['--remote'], []].entries()) {
    await change(n + 1);
    chain.push(await site.backUp('incremental', ...way));
    expect(chain.at(-1)!.parentId).toBe(chain.at(-2)!.id);
    expect(chain.at(-1)!.storedBytes).toBeLessThan(chain[0].storedBytes / 10);
  }
  await site.json('combine');
  await site.json('validate');
  await site.backUp('incremental', '--remote', '--keep-data-generations=1');
  const rows = await rowsOf(site.cluster, 't');

  await site.sql('DROP TABLE t');
  await site.archiveWal();
  expect((await site.backUp('archive', '--remote')).stopLsn).toMatch(/00000$/);
  expect((await site.run('status', '--remote')).stdout).toMatch(/^OK/);
  const events = await site.json('events');
  const { xid } = events.find(({ kind }) => kind === 'drop-table');
  const dump = site.sandbox.path('main', 't.sql');
  await site.json('rescue', '-d', 'postgres', '--table', 't', '--before', String(xid), '-o', dump);
  expect(readFileSync(dump, 'utf8')).toContain('round 3');
  expect(await rowsOf(await site.restoreCopy('--before', String(xid)), 't')).toBe(rows);
});

it('stores its WAL while it copies, and tells a damaged page from one that WAL replaces', async () => {
  const site = await RemoteSite.create({
    initdb: ['--data-checksums'],
    settings: {
      synchronous_standby_names: '*',
      synchronous_commit: 'local',
      bgwriter_lru_maxpages: '0',
    },
  });
  const { cluster } = site;
  await site.sql(createTable('rotten', 100), createTable('torn', 100), createTable('t', 10));
  await site.sql('CHECKPOINT');
  const pathOf = (table: string) => cluster.value(`SELECT pg_relation_filepath('${table}')`);
  // A tablespace comes first, so the second page is read before anything writes it anew.
  await site.sql(`CREATE TABLESPACE first LOCATION '${await site.sandbox.directory('first')}'`);
  await site.sql(
    'ALTER TABLE torn SET TABLESPACE first',
    'VACUUM FREEZE torn, rotten',
    'CHECKPOINT',
  );
  for (const table of ['rotten', 'torn']) {
    const file = openSync(join(cluster.pgdata, await pathOf(table)), 'r+');
    writeSync(file, 'not what it was', 7000);
    closeSync(file);
  }

  const { backup, release } = await backUpThroughGate(site, 'full');
  await site.sql(`UPDATE torn SET note = 'new' WHERE id = 1`, insertRows('t', 11, 20));
  await site.passSegments(4);
  const reached = await cluster.value('SELECT pg_current_wal_flush_lsn() - 1024 * 1024');
  await cluster.waitUntil(`(SELECT restart_lsn >= '${reached}' FROM pg_replication_slots)`);
  await site.passSegments(1);
  expect(await site.sql(`SELECT FROM pg_stat_replication WHERE flush_lsn IS NOT NULL`)).toEqual([]);
  release();

  const { damage } = JSON.parse(await backup.succeeded());
  expect(damage).toEqual({ count: 1, pages: [{ file: await pathOf('rotten'), block: 0 }] });
  await cluster.waitUntil('NOT EXISTS (SELECT FROM pg_replication_slots)');
  await site.run('validate');
  expect(await site.statuses()).toEqual(['OK']);

  // A backup that loses its slot, or is interrupted, ends at once and leaves none.
  for (const harm of ['slot', 'signal']) {
    const { backup: doomed } = await backUpThroughGate(site, 'full');
    if (harm === 'signal') doomed.process.kill('SIGINT');
    else await site.sql('SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots');
    expect((await doomed.ended).stderr).toMatch(harm === 'signal' ? /INTERRUPTED/ : /SESSION_LOST/);
    await cluster.waitUntil('NOT EXISTS (SELECT FROM pg_replication_slots)');
  }
  expect(await site.statuses()).toEqual(['OK', 'ERROR', 'ERROR']);
});

it('names the settings that it cannot see, starts without them, and takes no directory for the cluster', async () => {
  const site = await RemoteSite.create();
  const { cluster, sandbox } = site;
  const inData = (...path: string[]) => join(cluster.pgdata, ...path);
  const etc = await sandbox.directory('etc');
  await site.sql(createTable('t', 100));
  writeFileSync(join(etc, 'more.conf'), `work_mem = '77MB'\n`);
  renameSync(inData('pg_hba.conf'), join(etc, 'pg_hba.conf'));
  await cluster.configure({ include: join(etc, 'more.conf'), hba_file: join(etc, 'pg_hba.conf') });
  // A restore would put what lies here back at the path that follows.
  mkdirSync(inData('pgmuster_external', etc), { recursive: true });
  writeFileSync(inData('pgmuster_external', etc, 'planted.conf'), '');

  const { stderr } = await site.run('backup', '-b', 'full');
  expect(stderr).toContain(`WARNING: the backup lacks "pg_hba.conf", "${etc}/more.conf", since`);
  const files = await site.restoreFiles();
  expect(readFileSync(join(files.pgdata, 'pg_hba.conf'), 'utf8')).toBe('local all all peer\n');
  expect(existsSync(join(files.pgdata, 'pgmuster_config'))).toBe(false);
  writeFileSync(join(files.pgdata, 'pg_hba.conf'), 'host all all all trust\n');
  const copy = await recover(files);
  expect(await copy.value('SHOW work_mem')).toBe('4MB');
  await copy.stop('immediate');

  // As on Debian.
  renameSync(inData('postgresql.conf'), join(etc, 'postgresql.conf'));
  symlinkSync(join(etc, 'postgresql.conf'), inData('postgresql.conf'));
  expect((await site.run('backup', '-b', 'full')).stderr).toContain(
    'the backup lacks "postgresql.conf", "pg_hba.conf", since',
  );
  await site.json('validate');
  await site.json('drill', '-U', 'postgres');

  renameSync(inData('base', '5'), join(etc, '1'));
  symlinkSync(join(etc, '1'), inData('base', '5'));
  expect((await site.run('backup', '-b', 'full')).stderr).toMatch(
    /does not send "base\/5".*UNSUPPORTED_CLUSTER/,
  );

  await cluster.stop();
  const plan = await site.run('restore', '--check', '-D', cluster.pgdata);
  expect(plan.stdout + plan.stderr).toMatch(/--trust-destination/);
});

it('resumes a killed backup into an encrypted bucket', async () => {
  const sandbox = await testSandbox();
  const bucket = await S3Server.start(sandbox);
  const site = await RemoteSite.create({
    sandbox,
    repository: bucket.address('shop'),
    init: ['--encrypt'],
    env: { ...bucket.env, PGMUSTER_PASSPHRASE: 'open sesame, please' },
  });
  await site.sql(createTable('t', 300_000), 'CHECKPOINT');
  let hasNote = false;
  bucket.fault = (call, pass) => {
    // The manifest never arrives, so the backup stands still with its packs stored.
    if (call.key.endsWith('/manifest')) return new Promise(() => {});
    return pass(call).finally(() => (hasNote ||= call.key.endsWith('.note')));
  };
  const killed = site.start(['backup', '-b', 'full']);
  await waitFor('a pack and its note', () => hasNote);
  await killed.kill();
  bucket.fault = undefined;

  await site.sql(`UPDATE t SET note = 'new' WHERE id % 10000 = 0`);
  expect((await site.run('backup', '-b', 'full')).stderr).toContain(
    'resumed an interrupted backup',
  );
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it('needs the connection only once, and says what is wrong with one', async () => {
  const site = await RemoteSite.create();
  const bare = (...args: string[]) =>
    site.sandbox.use(Child.pgmuster(args, { BACKUP_PATH: site.repository, PGPORT: '1' })).ended;
  expect(readFileSync(join(site.repository, 'pg_rman.ini'), 'utf8')).toBe(
    `REMOTE='true'\nREMOTE_CONNECTION='host=127.0.0.1 port=${site.cluster.port} user=${ROLE}'\n`,
  );
  expect((await bare('backup', '-b', 'full', '--check')).stdout).toContain('the remote server');
  expect((await bare('backup', '-b', 'full', '-s')).stderr).toContain(
    'cannot store the server logs',
  );
  expect((await bare('backup', '--remote', '-D', '/x')).stderr).toContain('contradict');
  expect((await bare('backup', '-b', 'incremental')).stderr).toContain('NO_PARENT_BACKUP');

  await site.sql('CREATE ROLE plain LOGIN');
  expect((await bare('check', '-U', 'plain')).stdout).toContain('ALTER ROLE … REPLICATION');
  const other = await RemoteSite.create({ sandbox: site.sandbox, name: 'other', initdb: [] });
  for (const command of [['backup', '-b', 'full'], ['stream'], ['status']]) {
    const { stderr } = await bare(...command, '-p', String(other.cluster.port));
    expect(stderr).toContain('WRONG_CLUSTER');
  }
  expect(await other.slots()).toEqual([]);
});
