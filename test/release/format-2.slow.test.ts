// The way into format 2, and what the releases make of it.
import { readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { encodeDocument } from '#repository/document';

import { RELEASED_VERSIONS, builtRelease } from '../../sandbox/release.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder, flipByte, frozen, snapshot, thaw, tripwire } from '../support/faults.js';
import { grow, lockingMinio, locksIn, restoredRows, through } from '../support/mirror.js';
import { runBy } from '../support/release.js';
import { Site, rowsOf, testSandbox } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

const LONG = { timeout: 600_000 };
const SECRET = { PGMUSTER_PASSPHRASE: 'open sesame, please' };

const descriptionOf = ({ repository }: Site) =>
  JSON.parse(readFileSync(join(repository, 'repository.json'), 'utf8')).body;
const documentsOf = ({ repository }: Site) =>
  readdirSync(repository)
    .filter((name) => /^(wal|mirrored)-/.test(name))
    .sort();
const dataOf = ({ repository }: Site) =>
  ['backups', 'wal'].map((folder) => snapshot(join(repository, folder)));

it('is refused by each release, which changes nothing', LONG, async () => {
  const today = await Site.create();
  const { sandbox, cluster } = today;
  expect(descriptionOf(today)).toMatchObject({ format: 2, features: [] });
  const [{ id }] = await grow(today, 'full');
  const segment = await today.archiveWal();
  const before = snapshot(today.repository);
  const nowhere = sandbox.path('nowhere');

  for (const version of RELEASED_VERSIONS) {
    const released = runBy(await builtRelease(sandbox, version), today);
    expect(await released.start(['--version']).succeeded()).toContain(version);
    const later = [['stream'], ['mirror', nowhere]];
    for (const args of [
      ['show'],
      ['backup', '-b', 'full'],
      ['validate'],
      ['restore', '-D', nowhere],
      ['expire', '--keep-data-generations=1'],
      ['delete', '2999', '--force'],
      ['pin', id],
      ['archive-push', join(cluster.arclogPath, segment)],
      ...(version === '0.1.0' ? [] : later),
    ]) {
      const stderr = await released.refuses(args, 'FORMAT_TOO_NEW', 22);
      expect(stderr, `${version} ${args[0]}`).toMatch(/has format 2[^]*Upgrade pgmuster/);
    }
    await released.refuses(['init'], 'REPOSITORY_NOT_EMPTY', 2);

    // PostgreSQL takes any exit code up to 125 for the end of WAL.
    for (const name of [segment, '00000002.history', '0000000100000009000000FF']) {
      await released.refuses(['archive-get', name, nowhere], 'FORMAT_TOO_NEW', 126);
    }
  }
  expect(snapshot(today.repository)).toEqual(before);
  expect(readdirSync(sandbox.path())).not.toContain('nowhere');
});

it('is entered beside the commands of 0.2.0, and by the mirrors', LONG, async () => {
  const today = await Site.create({ init: ['--format=1', '--encrypt'], env: SECRET });
  const { sandbox, cluster } = today;
  const old = runBy(await builtRelease(sandbox, '0.2.0'), today);
  const keyless = through(today, today.repository, { PGMUSTER_PASSPHRASE: '' });
  const [keyed, blind] = ['keyed', 'blind'].map((name) => through(today, sandbox.path(name)));

  await grow(old, 'full', 'full');
  await old.json('events');
  await old.json('mirror', keyed.repository, '--keep-data-generations=1');
  await keyed.json('purge');
  await keyless.json('mirror', blind.repository);

  // A backup of 0.2.0 is in the way, and then what it has stored is a warning.
  const backup = await frozen(
    old.start(['backup', '-b', 'incremental'], tripwire('SIGSTOP', 'storeSlices')),
  );
  expect(await today.refuses(['upgrade'], 'LOCKED', 23)).toContain('cannot read format 2');
  await thaw(backup);
  await old.json('validate');
  const stream = await startStream(old);
  await today.sql('DELETE FROM t WHERE id % 3 = 0');
  await streamed(today);

  const before = dataOf(today);
  const plan = await today.json('upgrade', '--dry-run');
  expect(plan.warnings).toEqual([
    expect.stringContaining('If archive_command still runs that'),
    expect.stringContaining('the stream that began'),
  ]);
  expect(descriptionOf(today).format).toBe(1);
  expect(await today.json('upgrade')).toEqual(plan);
  expect(plan).toMatchObject({ previousFormat: 1, format: 2, features: [], changed: true });
  expect(dataOf(today)).toEqual(before);
  expect(documentsOf(today)).toEqual(['wal-read.sealed.json']);
  expect(filesUnder(join(today.repository, 'events'))).toEqual([]);
  expect(await today.json('upgrade')).toMatchObject({ changed: false, warnings: [] });

  // The old stream goes on, with its notes, and what it stores counts.
  await today.archiveWal();
  await today.sql('DELETE FROM t WHERE id % 5 = 0');
  await streamed(today);
  await stream.kill('SIGTERM');
  expect(filesUnder(join(today.repository, 'saved-wal'))).toHaveLength(1);
  expect(await restoredRows(today)).toBe(await rowsOf(cluster, 't'));

  // Today's stream clears the last note away, and writes none.
  const own = await startStream(today);
  await today.archiveWal();
  await today.sql('DELETE FROM t WHERE id % 7 = 0');
  await streamed(today);
  await waitFor(
    'the note to go',
    () => filesUnder(join(today.repository, 'saved-wal')).length === 0,
  );
  await own.kill('SIGTERM');

  await today.json('mirror', keyed.repository, '--dry-run');
  expect(descriptionOf(keyed).format).toBe(1);
  expect((await today.json('mirror', keyed.repository)).backups, 'not the purged').toHaveLength(1);
  await keyless.json('mirror', blind.repository);
  expect(documentsOf(keyed)).toEqual(
    ['mirrored-backups', 'mirrored-wal', 'wal-read'].map((name) => `${name}.sealed.json`),
  );
  expect(documentsOf(blind)).toEqual([
    'mirrored-backups.json',
    'mirrored-wal.json',
    'wal-read.json',
  ]);

  // Feeders with and without the key do not undo each other's state.
  await today.json('mirror', blind.repository);
  const settled = snapshot(blind.repository);
  for (const feeder of [keyless, today]) await feeder.json('mirror', blind.repository);
  expect(snapshot(blind.repository)).toEqual(settled);

  const rows = await rowsOf(cluster, 't');
  await today.destroy();
  for (const mirror of [keyed, blind]) {
    expect(descriptionOf(mirror).format).toBe(2);
    expect(await restoredRows(mirror)).toBe(rows);
  }

  // Without the note, a mirror still knows that it had streamed commits.
  rmSync(join(blind.repository, 'stream'), { recursive: true });
  const restore = ['restore', '--check', '-D', sandbox.path('nowhere')];
  expect(await blind.refuses(restore, 'CORRUPT_DATA', 22)).toContain('first streamed piece');
});

it('forgets no damage, and loses no change of passphrase', LONG, async () => {
  const site = await Site.create({ init: ['--format=1', '--encrypt'], env: SECRET });
  await site.refuses(['init', '--format=3'], 'INVALID_ARGUMENT', 12);
  await grow(site, 'full');
  await site.archiveWal();
  const segment = await site.archiveWal();
  await site.archiveWal();
  await site.backUp('archive');
  site.emptyArchive();
  flipByte(site.storedSegment(segment));
  await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22);
  const windows = await site.json('show', 'windows');
  expect(JSON.stringify(windows)).toContain(segment);

  // The upgrade has read the description before the change, and waits for its lease.
  const next = { PGMUSTER_NEW_PASSPHRASE: 'another one, please' };
  const late = await frozen(site.start(['upgrade'], tripwire('SIGSTOP', 'link .*leases/')));
  const change = await frozen(
    site.start(['passphrase'], { ...next, ...tripwire('SIGSTOP', 'rename .*repository.json') }),
  );
  await site.refuses(['upgrade'], 'LOCKED', 23);
  await thaw(change);
  expect((await thaw(late)).code).toBe(0);

  const changed = through(site, site.repository, {
    PGMUSTER_PASSPHRASE: next.PGMUSTER_NEW_PASSPHRASE,
  });
  expect(descriptionOf(changed).format).toBe(2);
  expect(await changed.json('show', 'windows')).toEqual(windows);

  // Clear findings, as an older validation that was still running writes them, do not count.
  const sealed = readFileSync(join(site.repository, 'wal-read.sealed.json'), 'utf8');
  expect(sealed).not.toContain(segment);
  for (const name of ['wal-read.json', 'wal-findings.json']) {
    writeFileSync(join(site.repository, name), encodeDocument({ read: {}, damaged: [] }));
  }
  expect(await changed.json('show', 'windows')).toEqual(windows);
});

it.skipIf(!inject('parts').minio)('is entered under Object Lock, with its past', LONG, async () => {
  const sandbox = await testSandbox();
  const minio = await lockingMinio(sandbox);
  const site = await Site.create({
    sandbox,
    repository: minio.vault('shop'),
    env: minio.env,
    init: ['--format=1', '--lock-days=1'],
  });
  await grow(site, 'full');

  // Today's stream runs through the upgrade, and is then started in format 2, where it leaves no note.
  const moments: Array<[string, string]> = [];
  const change = async (divisor: number) => {
    await site.archiveWal();
    await site.sql(`DELETE FROM t WHERE id % ${divisor} = 0`);
    await streamed(site);
    const at = Date.now();
    moments.push([new Date(at + 1).toISOString(), await rowsOf(site.cluster, 't')]);
    await waitFor('a later moment', () => Date.now() > at + 1);
  };
  const first = await startStream(site);
  await change(3);
  expect(await site.json('upgrade')).toMatchObject({ changed: true, warnings: [] });
  await first.kill('SIGTERM');
  const second = await startStream(site);
  await change(5);
  await change(7);
  await second.kill('SIGTERM');

  const locks = await locksIn(minio, 'shop/');
  expect(locks.get('repository.json')).toBeGreaterThan(Date.now());
  expect([...locks.keys()].filter((key) => key.startsWith('saved-wal/'))).toEqual([]);
  for (const [moment, rows] of moments.slice(0, 2)) {
    expect(await restoredRows(site, '--as-of', moment), moment).toBe(rows);
  }
});
