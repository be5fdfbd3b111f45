import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { crc32c } from '#postgres/cluster/crc32c';
import { runProgram } from '#postgres/server/pg-ctl';

import { daysLater, snapshot } from '../support/faults.js';
import {
  Site,
  createTable,
  expectError,
  insertRows,
  recover,
  testSandbox,
} from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';
const isRoot = process.getuid?.() === 0;

describe('the plan', () => {
  it('reads every stored byte, and changes nothing in the repository', async () => {
    const site = await Site.pushing();
    await site.sql(createTable('t', 1));
    const [older, newer] = [await site.backUp('full'), await site.backUp('full')];
    const empty = (backup) => site.filesOf(backup)[0].forEach((pack) => truncateSync(pack));

    empty(newer);
    const before = snapshot(site.repository);
    expect((await site.json('restore', '--check')).chain).toMatchObject([{ id: older.id }]);
    expect(snapshot(site.repository)).toEqual(before);

    empty(older);
    await site.refuses(['restore', '--check'], 'BACKUP_CORRUPT', 22);
    await site.refuses(
      ['drill', '--check', `--pg-bin=${site.cluster.pgBin}`],
      'BACKUP_CORRUPT',
      22,
    );
    expect(await site.statuses()).toEqual(['OK', 'OK']);
  });

  it('warns of libraries, locales and certificates that the host lacks', async () => {
    const site = await Site.pushing();
    const { cluster } = site;
    await site.sql(
      'CREATE DATABASE other TEMPLATE postgres',
      `UPDATE pg_database SET datctype = 'yy_YY.UTF-8' WHERE datname = 'other'`,
    );
    writeFileSync(
      join(cluster.pgdata, 'more.conf'),
      `shared_preload_libraries = 'pg_stat_statements, "timescaledb"'\n`,
    );
    writeFileSync(join(cluster.pgdata, 'server.crt'), '');
    await cluster.configure({
      include: 'more.conf',
      lc_time: 'xx_XX.UTF-8',
      ssl: 'on',
      ssl_key_file: '/no/such.key',
    });
    await site.backUp('full');

    expect((await site.json('restore', '--check')).warnings).toEqual([
      expect.stringContaining('names "timescaledb"'),
      expect.stringContaining('the locale "xx_XX.UTF-8"'),
      expect.stringContaining('the locale "yy_YY.UTF-8"'),
      expect.stringContaining('ssl_key_file names "/no/such.key"'),
    ]);
  });

  it.skipIf(!inject('parts').debianBin)(
    'knows a server and a cluster of another major version',
    async () => {
      const site = await Site.pushing();
      const { pgdata } = site.cluster;
      await site.backUp('full');
      await site.cluster.stop();
      const other = inject('parts').debianBin!;
      const before = snapshot(pgdata);

      await site.refuses(['restore', '--start', `--pg-bin=${other}`], 'SERVER_CONTROL_FAILED', 10);
      expect(snapshot(pgdata)).toEqual(before);
      const elsewhere = ['restore', '--check', '-D', site.sandbox.path('elsewhere')];
      expect((await site.start(elsewhere, { PATH: `${other}:/bin` }).ended).stderr).toMatch(
        /WARNING: the backups are of PostgreSQL 17, and the only server found here/,
      );

      const control = readFileSync(join(pgdata, 'global/pg_control'));
      control.writeUInt32LE(202709011, 12);
      control.writeUInt32LE(crc32c(control.subarray(0, 288)), 288);
      writeFileSync(join(pgdata, 'global/pg_control'), control);
      writeFileSync(join(pgdata, 'PG_VERSION'), '20\n');
      expect(await site.refuses(['restore'], 'UNSUPPORTED_CLUSTER', 10)).toContain(
        'is from PostgreSQL 20',
      );
      rmSync(join(pgdata, 'global/pg_control'));
      expect(await site.refuses(['restore'], 'WRONG_CLUSTER', 10)).toContain('PostgreSQL 20');
    },
  );
});

it.each(['fast', 'immediate'] as const)(
  'promises and restores nothing across wal_level = minimal, begun after a stop in %s mode',
  async (mode) => {
    const site = await Site.pushing({ settings: { wal_keep_size: '100MB' } });
    const { cluster } = site;
    await site.sql(createTable('t', 1));
    await site.backUp('full');
    await site.sql(insertRows('t', 2, 300));
    const time = await cluster.now();

    await site.sql(
      'ALTER SYSTEM SET wal_level = minimal',
      'ALTER SYSTEM SET archive_mode = off',
      'ALTER SYSTEM SET max_wal_senders = 0',
    );
    await cluster.stop(mode);
    await cluster.start();
    await site.sql(createTable('loaded', 10), 'ALTER SYSTEM RESET ALL');
    await cluster.stop();
    await cluster.start();
    await site.sql(insertRows('t', 301, 301), 'CHECKPOINT');
    await site.archiveWal();

    const gaps = async () => (await site.json('show', 'windows'))[0].gaps;
    if (mode === 'fast') expect(await gaps()).toMatchObject([{ reason: 'wal_level = minimal' }]);
    expect(await site.refuses(['validate'], 'WAL_GAP', 22)).toContain('wal_level = minimal');
    expect(await gaps()).toMatchObject([{ reason: 'wal_level = minimal', windowsBefore: 1 }]);
    for (const target of [[], [`--recovery-target-time=${await cluster.now()}`]]) {
      expect(await site.refuses(['restore', '--check', ...target], 'WAL_GAP', 22)).toContain(
        'wal_level = minimal',
      );
    }
    expect(await (await site.restoreCopy('--recovery-target-time', time)).value(COUNT)).toBe('300');

    await site.backUp('incremental');
    await site.json('validate', '--recheck');
    expect(await (await site.restoreCopy()).value('SELECT count(*) FROM loaded')).toBe('10');
  },
);

describe('a WAL volume', () => {
  async function siteWithVolume() {
    const site = await Site.pushing();
    const { cluster } = site;
    const volume = site.sandbox.path('main', 'wal');
    await cluster.stop();
    renameSync(join(cluster.pgdata, 'pg_wal'), volume);
    symlinkSync(volume, join(cluster.pgdata, 'pg_wal'));
    await cluster.start();
    await site.sql(createTable('t', 1));
    await site.backUp('full');
    await site.sql(insertRows('t', 2, 3));
    return { site, cluster, volume };
  }

  it('is replayed and linked again when only the data volume is lost', async () => {
    const { site, cluster, volume } = await siteWithVolume();
    const copy = await site.restoreCopy();
    expect(() => readlinkSync(join(copy.pgdata, 'pg_wal'))).toThrow(/EINVAL/);

    await site.destroy();
    const elsewhere = await site.json('restore', '--check', '-D', site.sandbox.path('elsewhere'));
    expect(elsewhere.warnings).toEqual([expect.stringMatching(`"${volume}".*--trust-destination`)]);
    await site.restoreInPlace();
    expect([await cluster.value(COUNT), readlinkSync(join(cluster.pgdata, 'pg_wal'))]).toEqual([
      '3',
      volume,
    ]);

    await site.destroy();
    rmSync(volume, { recursive: true });
    expect((await site.restoreInPlace()).stderr).toMatch(
      /WARNING: pg_wal was a link to .* which is not here/,
    );
  });

  it('is left alone while the cluster runs on it from another directory', async () => {
    const { site, cluster } = await siteWithVolume();
    const moved = await site.beside();
    await cluster.stop();
    renameSync(cluster.pgdata, moved.pgdata);
    await moved.start();

    expect((await site.run('restore')).stderr).toContain('which a running server uses');
    await moved.sql(insertRows('t', 4, 4));
    await moved.stop('immediate');
    expect(await (await recover(moved)).value(COUNT)).toBe('4');
  });
});

it('keeps the backup that follows one from a clock 30 days ahead', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.start(['backup', '-b', 'full'], daysLater(30)).succeeded();
  await site.json('validate');

  const next = await site.backUp('full', '--keep-data-generations=1');
  expect(await site.backUp('incremental', '--keep-data-generations=1')).toMatchObject({
    parentId: next.id,
  });
  expect((await site.json('show')).map(({ mode }) => mode)).toEqual(['incremental', 'full']);
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('1');
});

describe.skipIf(!inject('parts').fakeTime)('a time target', () => {
  /** Rows 1 and 2, then 3 with a backup under the wrong clock, then 4 and 5; and the moments after 1 and 4. */
  async function siteWithJump(days: number) {
    const { site, before } = await siteUnderWrongClock(days);
    const { cluster } = site;
    await cluster.stop();

    await cluster.start();
    await site.sql(insertRows('t', 4, 4));
    const after = await cluster.now();
    await site.sql(insertRows('t', 5, 5));
    await site.archiveWal();
    await site.json('validate');
    return { site, before, after };
  }

  /** The same up to row 3, with the server still under the wrong clock. */
  async function siteUnderWrongClock(days: number) {
    const site = await Site.pushing();
    const { cluster } = site;
    await site.sql(createTable('t', 1));
    const first = await site.backUp('full');
    const before = await cluster.now();
    await site.sql(insertRows('t', 2, 2));
    await cluster.stop();

    const env = {
      LD_PRELOAD: inject('parts').fakeTime,
      FAKETIME: `${days > 0 ? '+' : ''}${days}d`,
      NO_FAKE_STAT: '1',
    };
    const start = [
      'start',
      '-w',
      '-D',
      cluster.pgdata,
      '-l',
      cluster.logFile,
      '-o',
      `-p ${cluster.port}`,
    ];
    await runProgram(join(cluster.pgBin, 'pg_ctl'), start, { owner: site.sandbox.owner, env });
    await site.sql(insertRows('t', 3, 3));
    await site.start(['backup', '-b', 'full'], daysLater(days)).succeeded();
    return { site, before, first };
  }

  it('from before the clock went back is reached while that is still behind', async () => {
    const { site, before, first } = await siteUnderWrongClock(-30);
    await site.archiveWal();

    for (const [env, ...args] of [
      [{}],
      [daysLater(-30)],
      [daysLater(-30), `--from-backup=${first.id}`],
    ]) {
      const copy = await site.beside();
      const target = [`--recovery-target-time=${before}`, '--recovery-target-action=promote'];
      const { stderr } = await site.start(['restore', '-D', copy.pgdata, ...target, ...args], env)
        .ended;
      expect(stderr, JSON.stringify([env, args])).toContain("check the plan's last commit");
      await copy.configure({ archive_mode: 'off' });
      expect(await (await recover(copy)).value(COUNT)).toBe('1');
    }
  });

  it.each([30, -30])(
    'is reached on both sides of a clock that was off by %i days',
    async (days) => {
      const { site, before, after } = await siteWithJump(days);
      const rowsAt = async (...args: string[]) =>
        (await site.restoreCopy('--recovery-target-time', ...args)).value(COUNT);
      expect([await rowsAt(before), await rowsAt(after)]).toEqual(['1', '4']);
      if (days > 0) {
        expect(await rowsAt(after, `--from-backup=${(await site.json('show')).at(-1).id}`)).toBe(
          '4',
        );
      }
    },
  );
});

it('works on a share that cannot sync a directory', async () => {
  const shim = `import fs from 'node:fs'; import { syncBuiltinESMExports } from 'node:module';
    const { fsync } = fs;
    fs.fsync = (fd, done) => {
      if (!fs.fstatSync(fd).isDirectory()) return fsync(fd, done);
      fs.writeSync(2, 'refused\\n');
      done(Object.assign(new Error('EINVAL'), { code: 'EINVAL', syscall: 'fsync' }));
    };
    syncBuiltinESMExports();`;
  const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(shim)}` };
  const site = await Site.create({ env });
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  expect((await site.restoreInPlace()).stderr).toContain('refused');
  expect(await site.cluster.value(COUNT)).toBe('10');
});

it.skipIf(!isRoot)(
  "works around root's files and lost+found, and refuses only a part of the cluster",
  async () => {
    const site = await Site.pushing();
    const { cluster, sandbox } = site;
    const [location, logs] = [await sandbox.directory('ts'), await sandbox.directory('logs')];
    await site.sql(
      `CREATE TABLESPACE ts LOCATION '${location}'`,
      createTable('t', 10, 'TABLESPACE ts'),
    );
    const inside = (path: string) => join(cluster.pgdata, path);

    mkdirSync(join(site.repository, 'wal'), { recursive: true });
    execFileSync('chown', [String(sandbox.owner!.uid), join(site.repository, 'wal')]);
    const closed = [
      cluster.pgdata,
      inside('pg_wal'),
      inside('base'),
      location,
      logs,
      site.repository,
      join(site.repository, 'wal'),
    ];
    for (const folder of closed) mkdirSync(join(folder, 'lost+found'), 0o700);
    mkdirSync(inside('private'), 0o700);
    mkdirSync(inside('old-certs'), 0o755);
    writeFileSync(inside('old-certs/server.crt'), 'expired');
    for (const path of [inside('pg_hba.conf.bak'), join(logs, 'audit.log')]) {
      writeFileSync(path, 'x', { mode: 0o600 });
    }

    const backup = await site.runAsOwner('backup', '-b', 'full', '-s', '-S', logs);
    expect(backup, backup.stderr).toMatchObject({ code: 0 });
    expect(backup.stderr.match(/(?<=WARNING: ")[^"]+/g)).toEqual([
      'pg_hba.conf.bak',
      'private',
      join(logs, 'audit.log'),
    ]);
    expect(await site.runAsOwner('validate')).toMatchObject({ code: 0 });
    await cluster.stop();

    const before = snapshot(cluster.pgdata);
    execFileSync('chown', ['root', inside('pg_xact')]);
    chmodSync(inside('pg_xact'), 0o755);
    for (const flags of [['--check'], []]) {
      expectError(await site.runAsOwner('restore', ...flags), 'DESTINATION_REFUSED', 10);
    }
    execFileSync('chown', [String(sandbox.owner!.uid), inside('pg_xact')]);

    for (const flags of [[], ['--undo'], ['--discard-old'], ['--delta']]) {
      const outcome = await site.runAsOwner('restore', ...flags);
      expect(outcome, outcome.stderr).toMatchObject({ code: 0 });
      if (flags[0] === '--undo') expect(snapshot(cluster.pgdata)).toEqual(before);
      else expect(outcome.stderr).toMatch(/WARNING: ".*old-certs" cannot be moved/);
    }
    expect(existsSync(inside('old-certs/server.crt'))).toBe(true);
    expect(await (await recover(cluster)).value(COUNT)).toBe('10');
  },
);

it.each([
  ['LATIN1', 'café', '636166e9'],
  ['EUC_JP', '東京', 'c5ecb5fe'],
  ['SQL_ASCII', 'café', '636166e9'],
])(
  'reaches a restore point, a tablespace and a database that are named in %s',
  async (encoding, name, hex) => {
    const sandbox = await testSandbox();
    const site = await Site.pushing({ sandbox, initdb: [`--encoding=${encoding}`] });
    const { cluster } = site;
    const home = await sandbox.directory('spaces');
    const location = Buffer.concat([Buffer.from(`${home}/`), Buffer.from(hex, 'hex')]);
    mkdirSync(location, 0o700);
    if (sandbox.owner) execFileSync('chown', ['-R', String(sandbox.owner.uid), home]);
    const raw = hex.replace(/../g, '\\x$&');
    const named = (statement: string) =>
      `DO $$ BEGIN EXECUTE format('${statement}', E'${raw}'); END $$`;

    await site.sql(
      `CREATE TABLESPACE ts LOCATION E'${home}/${raw}'`,
      createTable('t', 1, 'TABLESPACE ts'),
      'CREATE DATABASE other',
      named('ALTER DATABASE other RENAME TO %I'),
      named('CREATE TABLE %I (id int PRIMARY KEY)'),
    );
    await site.backUp('full');
    await site.sql(
      insertRows('t', 2, 2),
      `SELECT pg_create_restore_point(E'${raw}')`,
      insertRows('t', 3, 3),
    );
    await site.backUp('archive');

    const target = `--recovery-target-name=${name}`;
    const drill = [
      'drill',
      target,
      `--pg-bin=${cluster.pgBin}`,
      `--scratch=${await sandbox.directory('scratch')}`,
    ];
    expect(await site.json(...drill, `--check-sql=SELECT (${COUNT}) = 2`)).toMatchObject({
      databases: 3,
    });
    await site.restoreInPlace(target);
    expect(await cluster.value(COUNT)).toBe('2');
  },
);
