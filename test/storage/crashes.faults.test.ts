import { cpSync, existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject } from 'vitest';

import { EXECUTABLE } from '#common/installation';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { filesUnder, frozen, smallDisk, snapshot, thaw, tripwire } from '../support/faults.js';
import { it } from '../support/share.js';
import {
  Site,
  createTable,
  expectError,
  insertRows,
  recover,
  rowsOf,
  testSandbox,
} from '../support/site.js';

/** Each step after which the repository looks different to the next run. */
const VISIBLE_STEP = '^(link|rm|rename .*manifest|commitPacks|storeWalFile)';

async function expectOnlyLiveData(site: Site) {
  const live = (await site.json('show')).filter(
    ({ status, mode }) => status !== 'ERROR' && mode !== 'archive',
  );
  expect(readdirSync(join(site.repository, 'backups'))).toEqual(live.map(({ id }) => id).sort());
}

it('loses nothing to a SIGKILL at any step of a backup, and needs no unlocking', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 5000));
  const full = await site.backUp('full');
  const rowsOfFull = await rowsOf(site.cluster, 't');

  let kills = 0;
  for (let step = 1; ; step++) {
    await site.sql(insertRows('t', 5000 + step, 5000 + step));
    const { code, stderr } = await site.start(
      ['backup', '-b', 'incremental'],
      tripwire('SIGKILL', VISIBLE_STEP, step),
    ).ended;
    if (code === 0) break;
    expect(stderr).toMatch(/tripped/);
    kills++;
  }
  expect(kills).toBeGreaterThan(8);

  await site.json('validate', '--recheck');
  expect(new Set(await site.statuses())).toEqual(new Set(['OK', 'ERROR']));
  await expectOnlyLiveData(site);
  expect(await rowsOf(await site.restoreBackup(full), 't')).toBe(rowsOfFull);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it.skipIf(!inject('parts').mount)(
  'leaves every earlier backup restorable when a combine is killed at any step or fills the disk',
  async () => {
    const sandbox = await testSandbox();
    const disk = await smallDisk(sandbox, 'disk', 40);
    const site = await Site.create({ sandbox, repository: join(disk.path, 'repository') });
    await site.sql(createTable('t', 5000));
    const earlier = new Map();
    for (const [mode, id] of [
      ['full', 5001],
      ['incremental', 5002],
    ] as const) {
      await site.sql(insertRows('t', id, id));
      earlier.set(await site.backUp(mode), await rowsOf(site.cluster, 't'));
    }
    const stored = snapshot(join(site.repository, 'backups'));
    const expectUntouched = () =>
      expect(snapshot(join(site.repository, 'backups'))).toMatchObject(stored);

    for (const spare of [0, [...earlier.keys()][0].storedBytes >> 1]) {
      await disk.fill(spare);
      await site.refuses(['combine'], 'DISK_FULL', 10);
      expectUntouched();
    }
    disk.free();

    let kills = 0;
    for (let step = 1; ; step++) {
      const trap = tripwire('SIGKILL', `${VISIBLE_STEP}|^mergeSlices`, step);
      const { code, stderr } = await site.start(['combine'], trap).ended;
      expectUntouched();
      if (code === 0) break;
      expect(stderr).toMatch(/tripped/);
      kills++;
      // Each attempt starts from a clean repository, so that every step is reached.
      await site.json('validate');
      await site.json('purge');
    }
    expect(kills).toBeGreaterThan(6);

    await site.json('validate', '--recheck');
    await expectOnlyLiveData(site);
    for (const [backup, rows] of earlier) {
      expect(await rowsOf(await site.restoreBackup(backup), 't')).toBe(rows);
    }
    await site.json('expire', '--keep-data-generations=1');
    const [synthetic, ...others] = (await site.json('show')).filter(
      ({ status }) => status === 'OK',
    );
    expect([synthetic.combinedFrom, others]).toEqual([expect.anything(), []]);
    expect(await rowsOf(await site.restoreBackup(synthetic), 't')).toBe(
      await rowsOf(site.cluster, 't'),
    );
  },
);

it('leaves every backup that looks OK whole after a SIGKILL at any step of a delete', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 100));
  for (const mode of ['full', 'incremental', 'full']) await site.backUp(mode);
  const pristine = site.sandbox.path('pristine');
  cpSync(site.repository, pristine, { recursive: true });

  let kills = 0;
  for (let step = 1; ; step++) {
    const { code } = await site.start(['delete', '2999'], tripwire('SIGKILL', VISIBLE_STEP, step))
      .ended;
    const judged = await site.json('validate', '--recheck');
    expect(judged.length).toBeGreaterThan(0);

    await site.json('delete', '2999');
    expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK']);
    await expectOnlyLiveData(site);
    if (code === 0) break;

    kills++;
    rmSync(site.repository, { recursive: true });
    cpSync(pristine, site.repository, { recursive: true });
  }
  expect(kills).toBeGreaterThan(4);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it('leaves a killed restore with no way back unable to start, and the next one finishes with every commit', async () => {
  const site = await Site.create();
  const location = await site.sandbox.directory('ts');
  await site.sql(
    `CREATE TABLESPACE ts LOCATION '${location}'`,
    createTable('t', 5000, 'TABLESPACE ts'),
  );
  await site.backUp('full');
  await site.sql(insertRows('t', 5001, 5010));
  const expected = await rowsOf(site.cluster, 't');
  await site.cluster.stop('immediate');

  for (const [step, nth] of [
    ['clearDirectory', 1],
    ['clearDirectory', 2],
    ['writeSlices', 1],
    ['writeSlices', 2],
    ['rename .*pg_control$', 1],
  ] as const) {
    const { stderr } = await site.start(
      ['restore', '--discard-old'],
      tripwire('SIGKILL', step, nth),
    ).ended;
    expect(stderr).toMatch(/tripped/);
    await expect(site.cluster.start()).rejects.toThrow(/did not start/);
  }

  await site.restoreInPlace('--discard-old');
  expect(await rowsOf(site.cluster, 't')).toBe(expected);
  expect(readdirSync(location)).toHaveLength(1);
});

it.each(['SIGINT', 'SIGTERM'] as const)('cleans up after %s', async (signal) => {
  const site = await Site.create();
  expectError(
    await site.start(['backup', '-b', 'full'], tripwire(signal, 'storeSlices', 2)).ended,
    'INTERRUPTED',
    13,
  );

  expect(await site.statuses()).toEqual(['ERROR']);
  expect([
    ...filesUnder(join(site.repository, 'backups')),
    ...filesUnder(join(site.repository, 'leases')),
  ]).toEqual([]);
});

it('reports a write that is cut short, and keeps earlier backups whole', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 5000));
  await site.backUp('full');

  const limited = ['-c', 'ulimit -f 500 && exec "$0" backup -b full', EXECUTABLE];
  expectError(
    await new Child('sh', limited, { env: { ...cleanEnvironment(), ...site.env } }).ended,
    'DISK_FULL',
    10,
  );

  await site.backUp('incremental');
  expect(await site.statuses()).toEqual(['OK', 'ERROR', 'OK']);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});

it.skipIf(!inject('parts').mount)(
  'survives a disk that fills at any point, and can delete and restore on a full one',
  async () => {
    const sandbox = await testSandbox();
    const disk = await smallDisk(sandbox, 'disk', 20);
    const site = await Site.create({ sandbox, repository: join(disk.path, 'repository') });
    await site.sql(createTable('t', 5000));
    await site.backUp('full');
    const { storedBytes } = await site.backUp('full');

    for (const spare of [0, 4096, 8192, 16_384, storedBytes >> 1, storedBytes - 8192]) {
      await disk.fill(spare);
      await site.refuses(['backup', '-b', 'full'], 'DISK_FULL', 10);
      disk.free();
    }

    await disk.fill();
    expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
    await site.json('delete', '2999');
    await site.backUp('incremental');

    disk.free();
    expect((await site.json('validate', '--recheck')).map(({ status }) => status)).toEqual([
      'OK',
      'OK',
    ]);
    await expectOnlyLiveData(site);
  },
);

it('does not delete what a running restore or backup uses, even by force', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 5000));
  await site.backUp('full');
  const expected = await rowsOf(site.cluster, 't');

  const copy = await site.restoreFiles();
  const restore = await frozen(
    site.start(['restore', '-D', copy.pgdata], tripwire('SIGSTOP', 'writeSlices')),
  );
  expect(await site.json('delete', '2999', '--force')).toMatchObject([
    { keep: true, verdict: 'in-use' },
  ]);
  await site.refuses(['restore', '-D', copy.pgdata], 'LOCKED', 23);
  expect(await thaw(restore)).toMatchObject({ code: 0 });
  await copy.configure({ archive_mode: 'off' });
  expect(await rowsOf(await recover(copy), 't')).toBe(expected);

  // The delete has decided before the backup begins, and marks the parent only afterwards.
  const deletion = await frozen(
    site.start(['delete', '2999', '--force', '--json'], tripwire('SIGSTOP', '^link .*/catalog/')),
  );
  const backup = await frozen(
    site.start(['backup', '-b', 'incremental'], tripwire('SIGSTOP', 'storeSlices')),
  );
  expect(JSON.parse((await thaw(deletion)).stdout)).toMatchObject([{ keep: true }]);
  expect(await thaw(backup)).toMatchObject({ code: 0 });

  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(expected);
  expect(await site.statuses()).toEqual(['OK', 'OK']);
  expect(existsSync(join(site.repository, 'reserve'))).toBe(true);
});
