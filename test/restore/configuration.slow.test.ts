import { execFileSync } from 'node:child_process';
import {
  appendFileSync,
  existsSync,
  lstatSync,
  readFileSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { runProgram } from '#postgres/server/pg-ctl';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { snapshot } from '../support/faults.js';
import { Site, createTable, insertRows, recover, rowsOf, testSandbox } from '../support/site.js';

const { debianBin } = inject('parts');

it("writes pg_rman's recovery file and one include line, however often it restores", async () => {
  const site = await Site.create();
  const read = (name: string) => readFileSync(join(site.cluster.pgdata, name), 'utf8');
  await site.sql(createTable('t', 10), `ALTER SYSTEM SET recovery_target_name = 'inherited'`);
  await site.backUp('full');
  const xid = await site.cluster.value([`${insertRows('t', 11, 11)} RETURNING txid_current()`]);
  await site.sql(insertRows('t', 12, 12));

  await site.restoreInPlace('--recovery-target-xid', xid, '--recovery-target-inclusive', 'true');
  expect(read('pg_rman_recovery.conf').split('\n')).toEqual([
    expect.stringMatching(/^# added by pgmuster \d/),
    expect.stringMatching(/^restore_command = '(.*archive-get .* %f %p|exit 1)'$/),
    `recovery_target_xid = '${xid}'`,
    `recovery_target_inclusive = 'true'`,
    `recovery_target_timeline = '1'`,
    `recovery_target_action = 'promote'`,
    '',
  ]);

  await site.backUp('full');
  await site.sql(insertRows('t', 20, 29));
  await site.backUp('archive');
  site.emptyArchive();
  await site.restoreInPlace('--hard-copy');

  expect(await site.cluster.value('SELECT count(*) FROM t')).toBe('21');
  expect(read('postgresql.conf').match(/include = 'pg_rman_recovery.conf'/g)).toHaveLength(1);
  expect(read('pg_rman_recovery.conf')).toContain(
    `restore_command = 'cp ${site.cluster.arclogPath}/%f %p'`,
  );
  const placed = readdirSync(site.cluster.arclogPath);
  expect(placed).toContain('00000002.history');
  expect(
    placed.filter((name) => lstatSync(join(site.cluster.arclogPath, name)).isSymbolicLink()),
  ).toEqual([]);
});

it('carries over limits that the server had from its command line, or was given later', async () => {
  const site = await Site.create();
  const startWith = async (options: string) => {
    await site.cluster.stop();
    const args = [
      'start',
      '-w',
      '-D',
      site.cluster.pgdata,
      '-l',
      site.cluster.logFile,
      '-o',
      `-p ${site.cluster.port} ${options}`,
    ];
    await runProgram(join(site.cluster.pgBin, 'pg_ctl'), args, site.sandbox);
  };

  await startWith('-N 500');
  await site.backUp('full');
  await startWith('-N 500 -c max_locks_per_transaction=70');
  await site.sql(createTable('t', 10));
  await site.backUp('archive');

  const copy = await site.restoreCopy();
  expect(
    await copy.value(`SELECT current_setting('max_connections') || ' ' || count(*) FROM t`),
  ).toBe('500 10');
});

it('takes the settings directory from -G, and includes from anywhere', async () => {
  const site = await Site.create();
  const { cluster, sandbox } = site;
  const [etc, shared] = [await sandbox.directory('etc'), await sandbox.directory('shared')];
  await cluster.stop();
  for (const name of ['postgresql.conf', 'pg_hba.conf', 'pg_ident.conf']) {
    renameSync(join(cluster.pgdata, name), join(etc, name));
  }
  writeFileSync(join(shared, 'tuning.conf'), `work_mem = '9MB'\nrecovery_target_name = 'stale'\n`);
  appendFileSync(
    join(etc, 'postgresql.conf'),
    `data_directory = '${cluster.pgdata}'\ninclude '../shared/tuning.conf'\n`,
  );

  const start = () =>
    runProgram(
      join(cluster.pgBin, 'pg_ctl'),
      ['start', '-w', '-D', etc, '-l', cluster.logFile, '-o', `-p ${cluster.port}`],
      sandbox,
    );
  await start();
  await site.sql(createTable('t', 10));
  await site.backUp('full', '-G', etc);
  await site.sql(insertRows('t', 11, 12));

  await cluster.stop();
  const common = snapshot(shared);
  await site.start(['restore', '-G', etc]).succeeded();
  expect(snapshot(shared)).toEqual(common);
  expect(readFileSync(join(etc, 'pg_rman_recovery.conf'), 'utf8')).toMatch(/^restore_command/m);
  await start();
  await cluster.waitUntil('NOT pg_is_in_recovery()');
  expect(await cluster.value('SELECT count(*) FROM t')).toBe('12');

  // Given the original's directory, as pg_rman.ini would, a copy must not write there.
  const before = [snapshot(etc), snapshot(shared)];
  const copy = await site.restoreFiles('-G', etc);
  expect([snapshot(etc), snapshot(shared)]).toEqual(before);
  // The first restore left a stand-in in the data directory, which names the original's settings.
  await site.backUp('full', '-G', etc);
  const own = await site.restoreFiles('-G', sandbox.path('etc-of-copy'));
  expect(
    await runProgram(
      join(cluster.pgBin, 'postgres'),
      ['-D', own.pgdata, '-C', 'data_directory'],
      sandbox,
    ),
  ).toBe(`${own.pgdata}\n`);

  rmSync(shared, { recursive: true });
  expect(await (await recover(copy)).value('SHOW work_mem')).toBe('9MB');
});

it.skipIf(!debianBin)(
  "restores a cluster of Debian's layout beside itself, in place, and onto a bare host",
  async () => {
    const sandbox = await testSandbox();
    const version = debianBin!.split('/').at(-2)!;
    const [home, archive] = [await sandbox.directory('host'), await sandbox.directory('archive')];
    const cluster = new Cluster(
      debianBin!,
      join(home, 'lib', 'main'),
      await reservePort(),
      join(home, 'server.log'),
      archive,
    );
    const etc = join(home, 'etc', version, 'main');
    const debian = (program: string, ...args: string[]) =>
      new Child(program, args, {
        ...sandbox.owner,
        env: { ...cleanEnvironment(), PG_CLUSTER_CONF_ROOT: join(home, 'etc') },
      }).succeeded();

    const settings = {
      archive_mode: 'on',
      archive_command: `cp %p ${archive}/%f`,
      listen_addresses: 'localhost',
      fsync: 'off',
      ssl: 'off',
      external_pid_file: join(home, 'external.pid'),
    };
    const user = sandbox.owner ? String(sandbox.owner.uid) : userInfo().username;
    await debian(
      'pg_createcluster',
      '-u',
      user,
      '-d',
      cluster.pgdata,
      '-p',
      String(cluster.port),
      '-s',
      home,
      '-l',
      cluster.logFile,
      '--start-conf=manual',
      ...Object.entries(settings).flatMap(([name, value]) => ['-o', `${name}=${value}`]),
      version,
      'main',
      '--',
      '-U',
      'postgres',
      '--auth=trust',
      '--no-sync',
      '--wal-segsize=1',
    );
    writeFileSync(join(etc, 'conf.d', 'more.conf'), 'max_connections = 150\n');
    const control = (action: string) =>
      debian('pg_ctlcluster', '--skip-systemctl-redirect', version, 'main', action);
    await control('start');

    const site = new Site(sandbox, cluster, sandbox.path('repository'));
    expect(await site.json('init')).toMatchObject({ arclogPath: archive });
    await site.sql(createTable('t', 1000));
    await site.backUp('full');
    await site.sql(insertRows('t', 1001, 1010));
    await site.backUp('incremental');
    const [expected, original] = [await rowsOf(cluster, 't'), snapshot(etc)];

    const copy = await site.restoreCopy();
    expect(await rowsOf(copy, 't')).toBe(expected);
    const paths = await copy.sql(
      `SELECT setting FROM pg_settings WHERE name IN ('data_directory', 'hba_file', 'ident_file', 'external_pid_file')`,
    );
    expect(paths.filter(({ setting }) => String(setting).startsWith(home))).toEqual([]);
    await copy.stop();

    for (const lost of [[], [join(home, 'lib'), join(home, 'etc')]]) {
      await control('stop');
      for (const path of lost) execFileSync('rm', ['-r', path]);
      await site.start(['restore', '--recovery-target-timeline=latest']).succeeded();
      // The link to the log is no setting, and without it the log would leave the sandbox.
      execFileSync('ln', ['-sf', cluster.logFile, join(etc, 'log')]);
      expect(snapshot(etc)).toEqual(original);

      await control('start');
      await cluster.waitUntil('NOT pg_is_in_recovery()');
      expect([await rowsOf(cluster, 't'), await cluster.value('SHOW max_connections')]).toEqual([
        expected,
        '150',
      ]);
      await site.archiveWal();
    }

    // An agent knows only the data directory.
    await control('stop');
    await cluster.start();
    expect(await cluster.value('SHOW hba_file')).toBe(join(etc, 'pg_hba.conf'));
    expect(existsSync(join(cluster.pgdata, 'pgmuster_external'))).toBe(false);
  },
);

it('recovers when the server is started with a relative path, whatever else is wrong in the settings', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  const copy = await site.restoreFiles();
  appendFileSync(join(site.repository, 'pg_rman.ini'), 'KEEP_DATA_DAYS=soon\nTYPO=1\n');

  const args = ['start', '-w', '-D', 'data', '-l', copy.logFile, '-o', `-p ${copy.port}`];
  await new Child(join(copy.pgBin, 'pg_ctl'), args, {
    ...site.sandbox.owner,
    cwd: join(copy.pgdata, '..'),
  }).succeeded();
  await copy.waitUntil('NOT pg_is_in_recovery()');
  expect(await copy.value('SELECT count(*) FROM t')).toBe('10');
});

it('pauses at its target though the original had hot_standby off', async () => {
  const site = await Site.create({ settings: { hot_standby: 'off' } });
  await site.sql(createTable('t', 10));
  await site.backUp('full');

  const copy = await site.beside();
  await site.start(['restore', '-D', copy.pgdata, '--recovery-target=immediate']).succeeded();
  await copy.start();
  await copy.waitUntil('pg_is_wal_replay_paused()');
  expect(await copy.value('SELECT count(*) FROM t')).toBe('10');
});

it('warns of an included file that is gone from a folder which is still there', async () => {
  const site = await Site.create();
  const shared = await site.sandbox.directory('shared');
  const tuning = join(shared, 'tuning.conf');
  writeFileSync(tuning, `work_mem = '9MB'\n`);
  appendFileSync(join(site.cluster.pgdata, 'postgresql.conf'), `include_dir '${shared}'\n`);
  await site.backUp('full');
  await site.destroy();
  rmSync(tuning);

  const { stderr } = await site.run('restore');
  const [, copy] = /WARNING: ".*tuning.conf" is gone.* copy is "(.*)"/.exec(stderr) ?? [stderr];
  expect(readFileSync(copy!, 'utf8')).toContain('9MB');
  expect(readdirSync(shared)).toEqual([]);
});

it("gives a new data directory to its parent's owner, whoever has the repository", async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.destroy();
  if (site.sandbox.owner) execFileSync('chown', ['-R', '54321:54321', site.repository]);

  const home = await site.sandbox.directory('home');
  const copy = new Cluster(
    site.cluster.pgBin,
    join(home, 'data'),
    site.cluster.port,
    join(home, 'log'),
    '',
  );
  await site.json('restore', '-D', copy.pgdata);
  expect(lstatSync(copy.pgdata).uid).toBe(lstatSync(home).uid);
  expect(await (await recover(copy)).value('SELECT count(*) FROM t')).toBe('10');
});
