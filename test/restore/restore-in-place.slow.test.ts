import {
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { filesUnder, smallDisk, snapshot, tripwire } from '../support/faults.js';
import { Site, createTable, insertRows, recover, rowsOf, testSandbox } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';

it('keeps commits that were never archived, also across a restore to an earlier time', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');

  await site.sql(`ALTER SYSTEM SET archive_command = 'false'`, 'SELECT pg_reload_conf()');
  await site.cluster.waitUntil(`current_setting('archive_command') = 'false'`);
  await site.sql(insertRows('t', 11, 20));
  const tooEarly = await site.cluster.now();
  await site.sql(insertRows('t', 21, 30_000));

  await site.restoreInPlace('--recovery-target-time', tooEarly);
  expect(await site.cluster.value(COUNT)).toBe('20');

  const { stderr } = await site.restoreInPlace('--recovery-target-timeline=1');
  expect(await site.cluster.value(COUNT)).toBe('30000');
  expect(stderr).toMatch(/WARNING: A LATER TIMELINE EXISTS/);

  // What the old server could not archive, the restored one has.
  await site.sql(insertRows('t', 30_001, 30_005));
  await site.backUp('archive');
  await site.destroy();
  rmSync(join(site.repository, 'saved-wal'), { recursive: true });
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('30005');
});

it('follows the timeline of the cluster, and any other on request', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  const full = await site.backUp('full');
  await site.sql(`SELECT pg_create_restore_point('fork')`, insertRows('t', 11, 100));
  await site.backUp('incremental');

  await site.restoreInPlace('--recovery-target-name=fork');
  await site.sql(insertRows('t', 11, 12));

  // The INCR lies on the abandoned branch, and the old target must not come back.
  await site.restoreInPlace();
  expect(await site.cluster.value(COUNT)).toBe('12');
  expect(await site.backUp('incremental', '--full-backup-on-error')).toMatchObject({
    mode: 'incremental',
    parentId: full.id,
    timeline: 3,
  });

  await site.destroy();
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('12');
  expect(await (await site.restoreCopy('--recovery-target-timeline=1')).value(COUNT)).toBe('100');
});

it('reaches a time after the last commit when it has the last WAL that the cluster wrote', async () => {
  const site = await Site.create();
  await site.backUp('full');
  await site.sql(createTable('t', 10));

  const { stderr } = await site.restoreInPlace('--recovery-target-time', await site.cluster.now());
  expect(stderr).toMatch(/WARNING: nothing was committed after/);
  expect(await site.cluster.value(COUNT)).toBe('10');
});

it('does not take a clone or a rehearsal for the cluster, unless told to', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');

  // The clone stays on timeline 1, so its segments have the names of the cluster's next ones.
  await site.cluster.stop();
  const clone = await site.clone();
  await site.cluster.start();
  await clone.start();
  await clone.sql([insertRows('t', 11, 99), 'SELECT pg_switch_wal()', insertRows('t', 100, 100)]);
  await clone.stop('immediate');

  const rehearsal = await site.restoreCopy();
  await rehearsal.sql(['DELETE FROM t', 'CHECKPOINT']);
  await rehearsal.stop();

  const storedWal = () => filesUnder(site.repository).filter((path) => /wal\//.test(path));
  const stored = storedWal();
  for (const copy of [clone, rehearsal]) {
    expect((await site.run('restore', '-D', copy.pgdata)).stderr).toMatch(
      /WARNING: .*--trust-destination/,
    );
  }
  expect(storedWal()).toEqual(stored);
  await rehearsal.configure({ archive_mode: 'off' });
  expect(await (await recover(rehearsal)).value(COUNT)).toBe('10');

  // Had it been the real one, its WAL would still be there.
  await site.start(['restore', '-D', clone.pgdata, '--trust-destination']).succeeded();
  await clone.configure({ archive_mode: 'off' });
  expect(await (await recover(clone)).value(COUNT)).toBe('100');
});

it('refuses to guess when a time lies in what an earlier restore abandoned', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  const times = [];
  for (const id of [2, 3, 4]) {
    times.push(await site.cluster.now());
    await site.sql(insertRows('t', id, id));
  }

  await site.restoreInPlace('--recovery-target-time', times[0]);
  await site.sql(insertRows('t', 50, 59));
  await site.cluster.stop();
  await site.refuses(['restore', '--recovery-target-time', times[2]], 'TIMELINE_AMBIGUOUS', 21);

  await site.restoreInPlace('--recovery-target-time', times[2], '--recovery-target-timeline=1');
  expect(await site.cluster.value(COUNT)).toBe('3');
});

it.skipIf(!inject('parts').mount)(
  'keeps unarchived commits when the repository is full',
  async () => {
    const sandbox = await testSandbox();
    const disk = await smallDisk(sandbox, 'disk', 10);
    const site = await Site.create({ sandbox, repository: join(disk.path, 'repository') });
    await site.sql(createTable('t', 10));
    await site.json('backup', '-b', 'full');
    await site.sql(insertRows('t', 11, 20));
    await disk.fill();

    await site.cluster.stop('immediate');
    await site.start(['restore'], tripwire('SIGKILL', 'writeSlices')).ended;
    expect((await site.restoreInPlace()).stderr).toMatch(/WARNING: the unarchived WAL stays in/);
    expect(await site.cluster.value(COUNT)).toBe('20');
  },
);

it('restores tablespaces in place and elsewhere, and never into those of the running original', async () => {
  const site = await Site.create();
  // Its path begins with that of the data directory.
  const location = await site.sandbox.directory('main', 'data_ts');
  await site.sql(
    `CREATE TABLESPACE ts LOCATION '${location}'`,
    createTable('t', 5000, 'TABLESPACE ts'),
  );
  writeFileSync(join(location, 'not-ours'), 'kept');
  await site.backUp('full');
  await site.sql(insertRows('t', 5001, 6000));
  await site.backUp('incremental');
  const expected = await rowsOf(site.cluster, 't');

  const elsewhere = site.sandbox.path('other');
  await site.refuses(['restore', '-D', elsewhere], 'DESTINATION_REFUSED', 10);
  await site.refuses(
    ['restore', '-D', elsewhere, '--tablespace-mapping=/no/such=/x'],
    'INVALID_ARGUMENT',
    12,
  );
  expect(existsSync(elsewhere)).toBe(false);

  const moved = site.sandbox.path('a=b');
  const copy = await site.restoreCopy(
    `--tablespace-mapping=${location}=${moved.replace('=', '\\=')}`,
  );
  expect(await rowsOf(copy, 't')).toBe(expected);
  expect(
    await copy.value(`SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname = 'ts'`),
  ).toBe(moved);

  await site.restoreInPlace();
  expect(await rowsOf(site.cluster, 't')).toBe(expected);
  expect(readFileSync(join(location, 'not-ours'), 'utf8')).toBe('kept');

  // With the data directory gone, nothing says whose files those are, so they are moved aside.
  await site.destroy();
  await site.restoreInPlace();
  expect(await rowsOf(site.cluster, 't')).toBe(expected);
  expect(readdirSync(location).filter((name) => name.includes('before-restore'))).toHaveLength(1);
});

it('replays CREATE TABLESPACE on a bare host, and refuses to beside the original', async () => {
  const site = await Site.create();
  await site.backUp('full');
  const location = await site.sandbox.directory('late');
  await site.sql(
    `CREATE TABLESPACE ts LOCATION '${location}'`,
    createTable('t', 100, 'TABLESPACE ts'),
  );
  await site.backUp('archive');

  const stderr = await site.refuses(
    ['restore', '-D', site.sandbox.path('other')],
    'DESTINATION_REFUSED',
    10,
  );
  expect(stderr).toMatch(/Replaying CREATE TABLESPACE/);

  await site.destroy();
  rmSync(location, { recursive: true });
  await site.restoreInPlace();
  expect(await site.cluster.value(COUNT)).toBe('100');
});

it('spares a repository inside the data directory, and links that no backup has', async () => {
  const outside = await Site.create();
  const { cluster, sandbox } = outside;
  await cluster.stop();
  const walDisk = sandbox.path('main', 'wal-disk');
  renameSync(join(cluster.pgdata, 'pg_wal'), walDisk);
  symlinkSync(walDisk, join(cluster.pgdata, 'pg_wal'));
  renameSync(join(cluster.pgdata, 'pg_hba.conf'), sandbox.path('main', 'hba'));
  symlinkSync(sandbox.path('main', 'hba'), join(cluster.pgdata, 'pg_hba.conf'));
  symlinkSync(sandbox.path('main', 'hba'), join(cluster.pgdata, 'server.key'));
  await cluster.start();

  const site = new Site(sandbox, cluster, join(cluster.pgdata, 'backups', 'here'));
  await site.start(['init']).succeeded();
  await site.sql(createTable('t', 10));
  const first = await site.backUp('full');
  const second = await site.backUp('full');
  expect(second.clusterBytes - first.clusterBytes).toBeLessThan(first.storedBytes / 2);

  const clone = await site.clone();
  expect(await site.refuses(['restore', '-D', clone.pgdata], 'DESTINATION_REFUSED', 10)).toContain(
    walDisk,
  );

  await site.sql(insertRows('t', 11, 12));
  mkdirSync(join(cluster.pgdata, 'stray'));
  await site.restoreInPlace();
  expect(await cluster.value(COUNT)).toBe('12');
  expect(existsSync(join(cluster.pgdata, 'stray'))).toBe(false);
  expect(readlinkSync(join(cluster.pgdata, 'pg_wal'))).toBe(walDisk);
  expect(existsSync(join(cluster.pgdata, 'server.key'))).toBe(true);
  expect((await site.json('validate', '--recheck')).map(({ status }) => status)).toEqual([
    'OK',
    'OK',
  ]);
});

it('treats quotes, spaces, percent signs and shell syntax in paths as text', async () => {
  const site = await Site.create({ name: `it's "a" 100%f $(touch pwned) \`x\` \\ é` });
  writeFileSync(join(site.cluster.pgdata, 'odd\nname ü'), 'content', { mode: 0o640 });
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.sql(insertRows('t', 11, 20));
  await site.archiveWal();

  await site.cluster.stop('immediate');
  rmSync(site.cluster.pgdata, { recursive: true });
  await site.restoreInPlace();
  expect(await site.cluster.value(COUNT)).toBe('20');
  expect(statSync(join(site.cluster.pgdata, 'odd\nname ü')).mode & 0o777).toBe(0o640);
  expect(Object.keys(snapshot(site.sandbox.root)).filter((path) => path.endsWith('pwned'))).toEqual(
    [],
  );
});

it('recovers across a fork with a transaction that was prepared just before it', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.sql('BEGIN', insertRows('t', 11, 20), `PREPARE TRANSACTION 'open'`);
  await site.restoreInPlace();
  await site.sql(`COMMIT PREPARED 'open'`);
  await site.archiveWal();

  const copy = await site.restoreCopy('--recovery-target-timeline=2');
  expect(await copy.value('SELECT count(*) FROM t')).toBe('20');
});
