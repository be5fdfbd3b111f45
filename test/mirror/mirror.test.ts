import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { filesUnder, flipByte, snapshot } from '../support/faults.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { Site, rowsOf } from '../support/site.js';

const SECRET = { PGMUSTER_PASSPHRASE: 'open sesame, please' };
const NONE = { PGMUSTER_PASSPHRASE: '' };

it.each([
  ['a plain repository', {}],
  ['an encrypted one, without the passphrase', { init: ['--encrypt'], env: SECRET }],
])('mirrors %s, follows no delete, and keeps its own retention', async (_, options) => {
  const site = await Site.create(options);
  const path = site.sandbox.path('mirror');
  const [mirror, keyless] = [through(site, path), through(site, site.repository, NONE)];
  const first = await grow(site, 'full', 'incremental', 'archive');
  const early = await rowsOf(site.cluster, 't');

  expect(await keyless.json('mirror', path, '--dry-run')).toMatchObject({
    created: true,
    bytes: 0,
  });
  expect(existsSync(path)).toBe(false);
  expect((await keyless.json('mirror', path)).backups).toEqual(first.map(({ id }) => id));
  const before = snapshot(path);
  expect(await keyless.json('mirror', path)).toMatchObject({ backups: [], walFiles: 0, bytes: 0 });
  expect(snapshot(path)).toEqual(before);

  // Its validation and its pin come later than the backup.
  const { id } = await site.json('backup', '-b', 'full');
  await keyless.json('mirror', path);
  expect((await mirror.statuses()).at(-1)).toBe('DONE');
  await site.json('validate');
  await site.json('pin', id);
  await site.json('expire', '--keep-data-generations=1');
  await keyless.json('mirror', path);
  await site.json('purge');
  await keyless.json('mirror', path);
  expect(await site.statuses()).toEqual(['OK']);
  expect(await mirror.statuses()).toEqual(['OK', 'OK', 'OK', 'OK']);
  expect((await mirror.json('show'))[0].pin).not.toBeNull();
  expect(await restoredRows(mirror, '--from-backup', first[1].id)).toBe(early);

  // What the mirror's own limits remove does not come back.
  await grow(site, 'full', 'full');
  await site.json('mirror', path, '--keep-data-generations=1');
  await mirror.json('unpin', id);
  await mirror.json('expire', '--keep-data-generations=1');
  await mirror.json('purge');
  const oldest = () => filesUnder(join(path, 'wal')).sort()[0];
  const kept = oldest();
  await grow(site, 'incremental');
  await keyless.json('mirror', path);
  expect([await mirror.statuses(), oldest()]).toEqual([['OK', 'OK'], kept]);
  await mirror.json('validate', '--recheck');
  expect(await restoredRows(mirror)).toBe(await rowsOf(site.cluster, 't'));
});

it('carries no rot, copies the rest, and heals a restore and the repository', async () => {
  const site = await Site.create();
  const path = site.sandbox.path('mirror');
  const [full, incremental] = await grow(site, 'full', 'incremental');
  await grow(site, 'archive');
  const [middle, last] = [await site.archiveWal(), await site.archiveWal()];
  await site.sql('DELETE FROM t WHERE id < 100');
  await grow(site, 'archive');
  await site.json('mirror', path);
  const rows = await rowsOf(site.cluster, 't');
  site.emptyArchive();

  flipByte(site.filesOf(full)[0][0]);
  rmSync(site.filesOf(incremental)[1]);
  flipByte(site.storedSegment(middle));
  rmSync(site.storedSegment(last));
  const sound = snapshot(join(path, 'backups'));
  await site.json('mirror', path, '--recheck');
  expect(snapshot(join(path, 'backups'))).toEqual(sound);

  const second = site.sandbox.path('second');
  expect(await site.refuses(['mirror', second], 'CORRUPT_DATA', 22)).toContain(middle);
  expect(await through(site, second).statuses()).toEqual([]);

  const copy = await site.beside();
  const { stderr, code } = await site.run(
    'restore',
    '--check',
    '-D',
    copy.pgdata,
    '--mirror',
    path,
  );
  expect(code, stderr).toBe(0);
  expect(stderr.match(/is damaged or missing, and is taken from the mirror/g)).toHaveLength(4);
  await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22);
  expect(await restoredRows(site, '--mirror', path)).toBe(rows);
  expect(await site.statuses()).toContain('CORRUPT');

  for (const name of readdirSync(join(site.repository, 'catalog'))) {
    if (name.startsWith(full.id)) writeFileSync(join(site.repository, 'catalog', name), 'rot');
  }
  const mended = await site.run('validate', '--recheck', '--mirror', path);
  expect(mended.code, mended.stderr).toBe(0);
  expect(mended.stderr.match(/has been mended/g)).toHaveLength(5);
  await site.json('validate', '--recheck');
  expect(await restoredRows(site)).toBe(rows);
  expect(await restoredRows(site, '--mirror', site.sandbox.path('unmounted'))).toBe(rows);

  await site.json('mirror', second);
  expect(await restoredRows(through(site, second))).toBe(rows);
});

it('encrypts a plain repository, and seals that under a new key, with the whole history', async () => {
  const site = await Site.create();
  const [sealed, resealed] = ['sealed', 'resealed'].map((name) => site.sandbox.path(name));
  const [full] = await grow(site, 'full');
  const early = await rowsOf(site.cluster, 't');
  await site.json('backup', '-b', 'incremental', '-s', '-S', await site.sandbox.directory('logs'));
  await site.json('validate');
  const next = { PGMUSTER_NEW_PASSPHRASE: SECRET.PGMUSTER_PASSPHRASE };
  await through(site, site.repository, next).json('mirror', sealed);
  await grow(site, 'incremental');
  await site.refuses(['mirror', sealed], 'PASSPHRASE_REQUIRED', 12);
  await site.refuses(['mirror', sealed], 'WRONG_PASSPHRASE', 12, { PGMUSTER_NEW_PASSPHRASE: 'no' });
  await through(site, site.repository, next).json('mirror', sealed);

  const another = { PGMUSTER_NEW_PASSPHRASE: 'something else' };
  await through(site, sealed, another).refuses(['mirror', resealed], 'PASSPHRASE_REQUIRED', 12);
  await through(site, sealed, { ...SECRET, ...another }).json('mirror', resealed);
  await through(site, sealed).refuses(['mirror', resealed], 'PASSPHRASE_REQUIRED', 12);
  await through(site, resealed, SECRET).refuses(['show'], 'WRONG_PASSPHRASE', 12);

  const safe = through(site, resealed, { PGMUSTER_PASSPHRASE: 'something else' });
  expect(await safe.json('validate', '--recheck')).toHaveLength(3);
  expect(await restoredRows(safe)).toBe(await rowsOf(site.cluster, 't'));
  expect(await restoredRows(safe, '--from-backup', full.id, '--recovery-target=immediate')).toBe(
    early,
  );

  // A new passphrase wraps the same key, and the mirror keeps its own.
  const third = site.sandbox.path('third');
  await through(site, sealed).json('mirror', third);
  await through(site, sealed, { ...SECRET, ...another })
    .start(['passphrase'])
    .succeeded();
  await through(site, sealed).json('mirror', third);
  expect(await through(site, third, SECRET).statuses()).toHaveLength(3);
});

it('refuses a place that is not fit, and changes nothing', async () => {
  const site = await Site.create();
  const other = await Site.create({ sandbox: site.sandbox, name: 'other', initdb: [] });
  const before = snapshot(other.repository);
  await site.refuses(['mirror', other.repository], 'WRONG_CLUSTER', 10);
  await site.refuses(['mirror', join(other.repository, 'inside')], 'INVALID_ARGUMENT', 12);
  expect(snapshot(other.repository)).toEqual(before);

  await site.refuses(['mirror', other.cluster.pgdata], 'REPOSITORY_NOT_EMPTY', 2);
  for (const operands of [[], ['relative'], [site.repository], [join(site.repository, 'inside')]]) {
    await site.refuses(['mirror', ...operands], 'INVALID_ARGUMENT', 12);
  }
  const path = site.sandbox.path('mirror');
  await site.refuses(['mirror', join(path, 'unmounted')], 'REPOSITORY_NOT_FOUND', 22);
  await site.refuses(['mirror', path, '--lock-days=7'], 'UNSUPPORTED_STORAGE', 10);
  await site.refuses(['init', '-B', path, '--lock-days=7'], 'UNSUPPORTED_STORAGE', 10);
  await site.refuses(['mirror', path, '--as-of=1h'], 'INVALID_ARGUMENT', 12);
  await site.refuses(['backup', '-b', 'full', '--lock-days=7'], 'INVALID_ARGUMENT', 12);
  await site.refuses(['expire', '--keep-data-days=1', '--as-of=1h'], 'INVALID_ARGUMENT', 12);
  expect(existsSync(path)).toBe(false);
});
