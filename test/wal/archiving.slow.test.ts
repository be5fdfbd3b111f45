import {
  copyFileSync,
  existsSync,
  readFileSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import { openOperation } from '#engine/operation';
import { drainWal } from '#engine/wal/archive-job';
import { readyFiles } from '#postgres/wal/archive-status';
import { runningPostmaster } from '#postgres/server/postmaster';

import { Child } from '../../sandbox/child.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder, flipByte, tripwire } from '../support/faults.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { Site, createTable, expectError, insertRows, recover, rowsOf } from '../support/site.js';

/** Commits a row in each of some segments, and returns their names. */
async function fillSegments(site: Site, count: number, firstId = 1000) {
  const names = [];
  for (let id = firstId; id < firstId + count; id++) {
    names.push(
      await site.cluster.value([
        insertRows('t', id, id),
        'SELECT pg_walfile_name(pg_switch_wal())',
      ]),
    );
  }
  return names;
}

/** Runs a WAL command as the server would: in the data directory, with relative paths. */
function asServer(site: Site, args: string[], env = {}, repository = site.repository) {
  return Child.pgmuster([args[0], '-B', repository, ...args.slice(1)], env, {
    cwd: site.cluster.pgdata,
  }).ended;
}

it('accepts a file once it is durable, the same again, and no other under its name', async () => {
  const site = await Site.create({ settings: { archive_command: 'false' } });
  const other = await Site.create({
    name: 'other',
    initdb: [],
    settings: { archive_command: 'false' },
  });
  await site.sql(createTable('t', 1));
  const [name] = await fillSegments(site, 1);
  const outside = (file: string) => site.sandbox.path(file);
  const push = (path: string, env = {}) => asServer(site, ['archive-push', path], env);
  copyFileSync(join(site.cluster.pgdata, 'pg_wal', name), outside(name));

  expect(await push(outside(name), tripwire('SIGKILL', '^link'))).toMatchObject({ code: null });
  expect(await asServer(site, ['archive-get', name, outside('fetched')])).toMatchObject({
    code: 1,
    stderr: '',
  });
  expect([(await push(outside(name))).code, (await push(outside(name))).code]).toEqual([0, 0]);

  const mend = flipByte(outside(name));
  expectError(await push(outside(name)), 'WAL_CONFLICT', 10);
  mend();
  const foreign = await other.cluster.value([
    'SELECT txid_current()',
    'SELECT pg_walfile_name(pg_switch_wal())',
  ]);
  expectError(await push(join(other.cluster.pgdata, 'pg_wal', foreign)), 'WRONG_CLUSTER', 10);
  expectError(await push('PG_VERSION'), 'INVALID_ARGUMENT', 12);

  copyFileSync(outside(name), outside(`${name}.partial`));
  writeFileSync(outside('0000000A.history'), '1\t0/600000\tno recovery target specified\n');
  writeFileSync(outside(`${name}.00000028.backup`), 'START WAL LOCATION: 0/500028\n');
  for (const file of [`${name}.partial`, '0000000A.history', `${name}.00000028.backup`, name]) {
    expect(await push(outside(file))).toMatchObject({ code: 0 });
    expect(await asServer(site, ['archive-get', file, outside('fetched')])).toMatchObject({
      code: 0,
    });
    expect(readFileSync(outside('fetched')).equals(readFileSync(outside(file)))).toBe(true);
  }

  // Each server that leaves a timeline archives as much of its last segment as it had.
  const longer = readFileSync(outside(name));
  writeFileSync(outside(`${name}.partial`), Buffer.from(longer).fill(0, 200));
  expect(await push(outside(`${name}.partial`))).toMatchObject({ code: 0 });
  await asServer(site, ['archive-get', `${name}.partial`, outside('fetched')]);
  expect(readFileSync(outside('fetched')).equals(longer)).toBe(true);

  // Anything but certain absence is above 125, even a Node that does not start.
  const get = ['archive-get', name, outside('fetched')];
  expect((await asServer(site, get, { NODE_OPTIONS: '--no-such-option' })).code).toBe(126);
  expect((await asServer(site, [...get, '--nope'])).code).toBe(126);
  expect((await asServer(site, ['archive-get', name, '/no/such/folder'])).code).toBe(126);
  const absent = ['archive-get', '00000009.history', outside('fetched')];
  expect((await asServer(site, [...absent, '-A', outside('unmounted')])).code).toBe(126);
  if (existsSync('/usr/bin/prlimit')) {
    const command = ['--nproc=1', inject('executable'), ...absent, '-B', site.repository];
    expect((await new Child('prlimit', command, site.sandbox.owner).ended).code).toBe(126);
  }
  flipByte(site.storedSegment(name));
  expectError(await asServer(site, get), 'CORRUPT_DATA', 126);
});

it('pushes a backlog in one call, so that the next ones need no Node, but only for that repository', async () => {
  const site = await Site.create({ settings: { archive_command: 'false' } });
  await site.sql(createTable('t', 1));
  await fillSegments(site, 5);
  const ready = await readyFiles(site.cluster.pgdata);
  const withoutNode = { NODE_OPTIONS: '--no-such-option' };

  expect(await asServer(site, ['archive-push', `pg_wal/${ready[0]}`])).toMatchObject({ code: 0 });
  expect(ready.filter((name) => !existsSync(site.storedSegment(name)))).toEqual([]);
  for (const name of ready.slice(1)) {
    expect(await asServer(site, ['archive-push', `pg_wal/${name}`], withoutNode)).toMatchObject({
      code: 0,
    });
  }

  const second = site.sandbox.path('second');
  await site.start(['init', '-B', second]).succeeded();
  expect(
    (await asServer(site, ['archive-push', `pg_wal/${ready[1]}`], withoutNode, second)).code,
  ).not.toBe(0);
});

it('drains nothing of a copy that has diverged on the same timeline', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.cluster.stop();
  const clone = await site.clone();
  await clone.configure({ archive_mode: 'on', archive_command: 'false' });
  await Promise.all([site.cluster.start(), clone.start()]);

  await site.sql(insertRows('t', 2, 2));
  await site.archiveWal();
  const names = await fillSegments(new Site(site.sandbox, clone, site.repository), 4);

  await using op = await openOperation(
    { backupPath: site.repository },
    { log() {}, signal: new AbortController().signal },
  );
  await expect(
    drainWal(op, { pgdata: clone.pgdata, compress: true, backlog: true }),
  ).rejects.toMatchObject({ code: 'WAL_CONFLICT' });
  expect(existsSync(site.storedSegment(names.at(-1)))).toBe(false);
});

it('drains the backlog by itself when the repository comes back, says why meanwhile, and restores every commit', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  await fleet.startAgent('db-1', agentFile(site, 'shop', { arclogPath: undefined }));
  const reported = (condition: (cluster: ClusterDto) => unknown) =>
    waitFor('the report', async () => {
      const cluster = await fleet.get<ClusterDto>('/v1/clusters/shop');
      return Boolean(condition(cluster)) && cluster;
    });

  let writing = true;
  const load = (async () => {
    for (let id = 10; writing; id++) {
      await site.sql(
        insertRows('t', id, id),
        'SELECT pg_sleep(0.02)',
        ...(id % 25 === 0 ? ['SELECT pg_switch_wal()'] : []),
      );
    }
  })();

  renameSync(site.repository, `${site.repository}.away`);
  const { archiver } = await reported(
    (cluster) =>
      cluster.archiver?.failing && cluster.archiver.backlog > 2 && cluster.archiver.jobError,
  );
  expect(archiver).toMatchObject({
    error: expect.stringContaining('does not exist'),
    lastArchivedAgeSeconds: expect.any(Number),
  });
  expect(existsSync(site.repository)).toBe(false);

  renameSync(`${site.repository}.away`, site.repository);
  await site.cluster.waitUntil(
    `(SELECT last_archived_time > last_failed_time FROM pg_stat_archiver)`,
  );
  writing = false;
  await load;
  const expected = await rowsOf(site.cluster, 't');
  await site.archiveWal();
  await reported((cluster) => cluster.archiver?.backlog === 0 && !cluster.archiver.failing);

  await site.destroy();
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(expected);
});

it("stores what a broken archiver cannot, and fails a backup with that archiver's words", async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  await fleet.startAgent('db-1', agentFile(site, 'shop'));

  await site.sql(
    `ALTER SYSTEM SET archive_command = 'cp %p /no/such/folder/%f # hunter2'`,
    'SELECT pg_reload_conf()',
  );
  await site.cluster.waitUntil(`current_setting('archive_command') LIKE '%hunter2'`);
  const stuck = await fillSegments(site, 3);
  const stderr = await site.refuses(
    ['backup', '-b', 'archive', '--archive-timeout=1'],
    'WAL_NOT_ARCHIVED',
    20,
  );
  expect(stderr).toMatch(/cp: cannot create regular file '\/no\/such\/folder/);
  expect(stderr).not.toContain('hunter2');

  await waitFor('the archive job', () =>
    stuck.every((name) => existsSync(site.storedSegment(name))),
  );
  await site.destroy();
  expect(await (await site.restoreCopy()).value('SELECT count(*) FROM t')).toBe('4');
});

it('starts Node once for all the history files that a recovery asks for', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  for (const id of [2, 3, 4]) {
    await site.cluster.stop();
    writeFileSync(join(site.cluster.pgdata, 'standby.signal'), '');
    await site.cluster.start();
    await site.sql('SELECT pg_promote()', insertRows('t', id, id));
  }
  await site.archiveWal();

  const copy = await site.restoreFiles();
  const folder = await site.sandbox.directory('calls');
  const [noter, calls] = [join(folder, 'note.cjs'), join(folder, 'calls')];
  writeFileSync(noter, `require('fs').appendFileSync('${calls}', process.argv.at(-2) + '\\n')`);
  await site.fetchWithArchiveGet(copy, `NODE_OPTIONS=--require=${noter}`);
  expect(await (await recover(copy)).value('SELECT count(*) FROM t')).toBe('4');

  expect(
    readFileSync(copy.logFile, 'utf8').match(/restored log file "\w+\.history/g)!.length,
  ).toBeGreaterThan(4);
  // The second is the question whether the new timeline's number is free.
  expect(readFileSync(calls, 'utf8').match(/\w+\.history/g)).toEqual([
    '00000004.history',
    '00000005.history',
  ]);
});

it('prefetches in a recovery, does not promote when the repository goes, and goes on when it is back', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  await fillSegments(site, 45);
  await site.archiveWal();

  const copy = await site.restoreFiles();
  await site.fetchWithArchiveGet(copy);
  const spooled = () =>
    filesUnder(join(copy.pgdata, 'pg_wal', 'pgmuster_spool')).filter((path) =>
      /[0-9A-F]{24}$/.test(path),
    );

  // The delay holds the replay at its first commit, while the prefetcher fills the spool.
  await copy.configure({ recovery_min_apply_delay: '1h', recovery_prefetch: 'off' });
  await copy.start();
  await copy.waitUntil(
    `EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'RecoveryApplyDelay')`,
  );
  await waitFor('the prefetcher', () => spooled().length >= 30);

  renameSync(site.repository, `${site.repository}.away`);
  await copy.configure({ recovery_min_apply_delay: '0' });
  await copy.sql('SELECT pg_reload_conf()');
  await waitFor('the server to give up', async () => !(await runningPostmaster(copy.pgdata)));

  const log = readFileSync(copy.logFile, 'utf8');
  expect(log.match(/restored log file/g)!.length).toBeGreaterThan(30);
  expect(log).toMatch(/FATAL: {2}could not restore file/);
  expect(existsSync(join(copy.pgdata, 'recovery.signal'))).toBe(true);

  renameSync(`${site.repository}.away`, site.repository);
  expect(await (await recover(copy)).value('SELECT count(*) FROM t')).toBe('46');
  await waitFor(
    'the prefetcher to tidy up',
    () => filesUnder(join(copy.pgdata, 'pg_wal', 'pgmuster_spool')).length === 0,
  );

  // A second restore on this host is not misled by what the first left in the spool.
  await copy.stop('immediate');
  await fillSegments(site, 2, 2000);
  await site.archiveWal();
  await site.start(['restore', '-D', copy.pgdata, '--delta']).succeeded();
  await copy.configure({ archive_mode: 'off' });
  expect(await (await recover(copy)).value('SELECT count(*) FROM t')).toBe('48');
});

it.skipIf(!inject('parts').debianBin)(
  'replays the partial segment that pg_receivewal has streamed',
  async () => {
    const pgBin = inject('parts').debianBin!;
    const site = await Site.create({ pgBin });
    await site.sql(createTable('t', 1));
    await site.backUp('full');

    const streamed = await site.sandbox.directory('streamed');
    const args = [...site.cluster.connectionArgs, '-D', streamed, '--synchronous'];
    const receiver = site.sandbox.use(
      new Child(join(pgBin, 'pg_receivewal'), args, site.sandbox.owner),
    );
    await site.cluster.waitUntil('EXISTS (TABLE pg_stat_replication)');
    await site.sql(insertRows('t', 2, 7));
    await site.cluster.waitUntil(
      '(SELECT flush_lsn >= pg_current_wal_lsn() FROM pg_stat_replication)',
    );
    await receiver.kill();
    await site.destroy();

    expect(readdirSync(streamed)).toEqual([expect.stringMatching(/\.partial$/)]);
    expect(await (await site.restoreCopy('-A', streamed)).value('SELECT count(*) FROM t')).toBe(
      '7',
    );
  },
);

it('finds each fault of a set-up with its fix, and passes once the lines that init prints are in place', async () => {
  const site = await Site.create({ settings: { archive_mode: 'off', archive_command: '' } });
  rmSync(site.repository, { recursive: true });
  const printed = await site.start(['init']).succeeded();
  const findings = async (...args: string[]) => {
    const { code, stdout } = await site.run('check', '--json', '--archive-timeout=1', ...args);
    return {
      code,
      ...Object.fromEntries(JSON.parse(stdout).map((finding) => [finding.name, finding])),
    };
  };
  expect(await findings()).toMatchObject({
    code: 10,
    server: { status: 'failed', fix: expect.stringContaining('archive_mode = on') },
    archiving: { status: 'skipped' },
  });

  await site.cluster.stop();
  await site.cluster.configure({ archive_mode: 'on', archive_command: 'true' });
  await site.cluster.start();
  expect(await findings()).toMatchObject({
    code: 20,
    archiving: { status: 'failed', fix: expect.stringContaining('archive-push') },
  });

  writeFileSync(
    join(site.cluster.pgdata, 'postgresql.conf'),
    printed.replace(/'\S+pgmuster /, `'${inject('executable')} `),
    { flag: 'a' },
  );
  await site.sql('SELECT pg_reload_conf()', 'CREATE ROLE backup LOGIN');
  await site.cluster.waitUntil(`current_setting('archive_command') <> 'true'`);
  const asRole = ['-U', 'backup', '-d', 'postgres'];
  await site.sql((await findings(...asRole))['grants'].fix);

  const { code, stdout } = await site.run('check', ...asRole);
  expect(stdout).toMatch(/^ok +archiving +\w{24} reached the repository/m);
  expect(stdout).toMatch(/^warning +settings +fsync is off.*\n +fix: /m);
  expect(code).toBe(0);
});
