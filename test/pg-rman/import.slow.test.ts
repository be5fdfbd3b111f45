import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { EXECUTABLE } from '#common/installation';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { flipByte, snapshot, tripwire } from '../support/faults.js';
import { unpack } from '../support/fixtures.js';
import { Site, amcheck, expectError, recover, testSandbox } from '../support/site.js';

// pg_rman 1.3.19 wrote this catalog, for PostgreSQL 15 in the time zone UTC.
const pgBin = '/usr/lib/postgresql/15/bin';

async function sample() {
  const sandbox = await testSandbox();
  unpack('pg_rman-catalog', sandbox.root);

  const cluster = new Cluster(
    pgBin,
    sandbox.path('nowhere'),
    await reservePort(),
    '',
    await sandbox.directory('archive'),
  );
  const site = new Site(sandbox, cluster, join(await sandbox.directory('new'), 'repository'));
  const catalog = sandbox.path('catalog');
  const outcomes = async () => {
    const { code, stdout } = await site.run('import', catalog, '--json');
    return [code, ...JSON.parse(stdout).map(({ outcome }) => outcome)];
  };
  return {
    site,
    catalog,
    outcomes,
    old: (...parts: string[]) => join(catalog, '20261220', ...parts),
  };
}

async function rowsAt(site: Site, ...args: string[]) {
  const mapping = `--tablespace-mapping=/srv/sample/shop/fast=${site.sandbox.path(`fast-${Math.random()}`)}`;
  const copy = await site.restoreFiles(mapping, '-A', site.cluster.arclogPath, ...args);
  await copy.configure({ unix_socket_directories: '' });
  await recover(copy);

  const sums = ['orders', 'items'].map(
    (table) => `(SELECT count(*) || ', ' || sum(id) FROM ${table})`,
  );
  const tables = `(SELECT string_agg(relname, ' ') FROM pg_class WHERE relname IN ('doomed', 'empty'))`;
  const rows = await copy.value(`SELECT concat_ws(' | ', ${sums.join(', ')}, ${tables})`);
  await amcheck(copy);
  await copy.stop('immediate');
  return rows;
}

it.skipIf(!inject('parts').debianBin || !existsSync(pgBin))(
  "restores each of the sample catalog's four points",
  async () => {
    const { site, catalog, outcomes } = await sample();
    const untouched = snapshot(catalog);
    expect(await site.start(['import', catalog, '--check']).succeeded()).toMatch(
      /would import 20261220\/055946 \(archive\)/,
    );
    expect(existsSync(site.repository)).toBe(false);

    expect(await outcomes()).toEqual([0, 'imported', 'imported', 'imported', 'imported']);
    expect(snapshot(catalog)).toEqual(untouched);

    const immediate = (time: string) =>
      rowsAt(site, '--from-backup', `2026-12-20 ${time}`, '--recovery-target=immediate');
    expect(await immediate('05:59:37')).toBe('5000, 12502500 | 2000, 2001000 | doomed');
    expect(await immediate('05:59:40')).toBe('1000, 500500 | 2000, 2001000 | empty');
    expect(await immediate('05:59:43')).toBe('1000, 500500 | 3000, 4501500 | empty');
    expect(await rowsAt(site)).toBe('1001, 510499 | 3000, 4501500 | empty');
    expect(await rowsAt(site, '--recovery-target-time', '2026-12-20 05:59:39')).toBe(
      '5000, 12502500 | 2000, 2001000 | doomed',
    );
  },
);

it("keeps times, logs and settings, under pg_rman's name, and finishes after a kill", async () => {
  const { site, catalog, outcomes, old } = await sample();
  appendFileSync(join(catalog, 'pg_rman.ini'), `BACKUP_PATH=${catalog}\nKEEP_DATA_DAYS=7\n`);
  writeFileSync(join(catalog, 'black_list'), 'dumps\n');
  writeFileSync(
    old('055937', 'backup.ini'),
    readFileSync(old('055937', 'backup.ini'), 'utf8').replace('READ_DATA_BYTES', 'DATA_BYTES'),
  );

  for (const command of ['show', 'init', 'validate', 'purge']) {
    expect(await site.refuses([command, '-B', catalog], 'OLD_CATALOG', 22)).toContain(
      'pgmuster import',
    );
  }
  await site.refuses(['import', catalog, '-B', join(catalog, 'inside')], 'INVALID_ARGUMENT', 12);
  await site.refuses(['import', site.sandbox.root], 'INVALID_ARGUMENT', 12);

  await site.start(['import', catalog], tripwire('SIGKILL', 'commitPacks', 3)).ended;
  expect(await outcomes()).toEqual([0, 'already imported', 'imported', 'imported', 'imported']);
  expect(await outcomes()).toEqual([0, ...Array.from({ length: 4 }, () => 'already imported')]);

  const link = site.sandbox.path('pg_rman');
  symlinkSync(EXECUTABLE, link);
  const shown = await new Child(link, ['show', 'timeline'], {
    env: { ...cleanEnvironment(), BACKUP_PATH: site.repository },
  }).succeeded();
  expect(shown.split('\n').slice(3, -1)).toEqual([
    expect.stringMatching(
      /^2026-12-20 05:59:46 {2}2026-12-20 05:59:47 {2}ARCH {4}---- {4}16MB {4}----.* OK$/,
    ),
    expect.stringMatching(
      /^2026-12-20 05:59:43 {2}2026-12-20 05:59:45 {2}INCR {3}696kB {4}33MB {4}----.* OK$/,
    ),
    expect.stringMatching(
      /^2026-12-20 05:59:40 {2}2026-12-20 05:59:42 {2}INCR {2}1687kB {4}33MB {4}----.* OK$/,
    ),
    expect.stringMatching(
      /^2026-12-20 05:59:37 {2}2026-12-20 05:59:39 {2}FULL {4}23MB {4}33MB {4}894B.* OK$/,
    ),
  ]);

  expect(await site.json('extract-logs', site.sandbox.path('logs'))).toEqual([
    'postgresql-2026-12-20_055936.log',
  ]);
  expect(readFileSync(join(site.repository, 'pg_rman.ini'), 'utf8')).toContain('KEEP_DATA_DAYS=7');
  expect(readFileSync(join(site.repository, 'black_list'), 'utf8')).toBe('dumps\n');
});

it('imports nothing that rests on a bad CRC, and the rest once the file is mended', async () => {
  const { site, outcomes, old } = await sample();
  const mend = flipByte(old('055940', 'database', 'pg_tblspc/16384/PG_15_202209061/5/16390'));
  expect(await outcomes()).toEqual([22, 'imported', 'failed', 'failed', 'imported']);
  expect((await site.json('show')).map(({ mode }) => mode)).toEqual(['archive', 'full']);

  mend();
  expect(await outcomes()).toEqual([
    0,
    'already imported',
    'imported',
    'imported',
    'already imported',
  ]);
});

it('does not apply an INCR across one that is corrupt, deleted or removed, nor a path that leaves', async () => {
  const { site, catalog, outcomes, old } = await sample();
  const problems = async () =>
    (await site.json('import', catalog, '--check')).map(({ problem }) => problem);

  // One that failed, and was deleted later, was never a parent.
  mkdirSync(old('055939'));
  const failed = "START_TIME='2026-12-20 05:59:39'\nSTOP_LSN=0/00000000\nSTATUS=DELETED\n";
  writeFileSync(
    old('055939', 'backup.ini'),
    readFileSync(old('055940', 'backup.ini'), 'utf8') + failed,
  );
  expect(await problems()).toEqual([null, null, null, null]);

  appendFileSync(old('055940', 'backup.ini'), 'STATUS=CORRUPT\n');
  expect(await outcomes()).toEqual([22, 'imported', 'only its WAL', 'failed', 'imported']);
  appendFileSync(old('055940', 'backup.ini'), 'STATUS=DELETED\n');
  expect(await problems()).toEqual([null, expect.stringMatching(/is DELETED/), null]);
  rmSync(site.repository, { recursive: true });
  rmSync(old('055940'), { recursive: true });
  expect(await problems()).toEqual([null, expect.stringMatching(/has been removed/), null]);

  appendFileSync(
    old('055937', 'file_database.txt'),
    '../../escape f 0 0 0600 2026-12-20 05:59:37\n',
  );
  const outcome = await site.run('import', catalog);
  expectError(outcome, 'IMPORT_INCOMPLETE', 22);
  expect(outcome.stderr).toMatch(/file_database.txt" is malformed/);
});
