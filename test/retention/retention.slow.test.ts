import { existsSync } from 'node:fs';

import { expect, it } from 'vitest';

import { DAY } from '#common/units';

import { daysLater, snapshot } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

const verdictsOf = ({ decisions }) => decisions.map(({ verdict }) => verdict).reverse();

it('keeps a pinned INCR, its FULL and its WAL through expiry and a forced delete, until the pin ends', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 100));
  await site.backUp('full');
  await site.sql(insertRows('t', 101, 200));
  const pinned = await site.backUp('incremental');
  const expected = await rowsOf(site.cluster, 't');
  await site.sql('DROP TABLE t');
  await site.backUp('full');

  const until = new Date(Date.now() + 2 * DAY).toISOString();
  const note = `audit "7"; it's $HOME`;
  expect((await site.json('pin', pinned.id, '--note', note, '--until', until)).pin.note).toBe(note);
  await site.refuses(['pin', pinned.id, '--until', '2001-01-01'], 'INVALID_ARGUMENT', 12);

  const before = snapshot(site.repository);
  const plan = await site.json('expire', '--keep-daily=1', '--dry-run');
  expect(verdictsOf(plan)).toEqual(['dependency', 'pinned', 'latest-full']);
  expect(plan.decisions[1].reason).toContain('audit');
  expect(snapshot(site.repository)).toEqual(before);

  await site.json('expire', '--keep-daily=1');
  await site.json('delete', '--force', '2999');
  expect(await site.statuses()).toEqual(['OK', 'OK', 'DELETED']);
  expect(await rowsOf(await site.restoreBackup(pinned), 't')).toBe(expected);

  await site.backUp('full');
  const later = await site
    .start(['expire', '--keep-daily=1', '--dry-run', '--json'], daysLater(3))
    .succeeded();
  expect(verdictsOf(JSON.parse(later))).toEqual(['expired', 'expired', 'latest-full']);

  expect(await site.json('unpin', pinned.id)).toMatchObject({ pin: null });
  await site.json('expire', '--keep-daily=1');
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'DELETED', 'OK']);
  await site.refuses(['pin', pinned.id], 'NO_USABLE_BACKUP', 21);
});

it('expires the WAL between old backups, and keeps what makes each consistent', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 100));
  const old = await site.backUp('full');
  const rowsOfOld = await rowsOf(site.cluster, 't');
  await site.archiveWal();
  await site.sql(insertRows('t', 101, 200));
  const between = await site.cluster.now();
  await site.sql(insertRows('t', 201, 300));
  const segment = await site.archiveWal();
  await site.backUp('archive');
  await site.backUp('incremental');
  await site.sql(insertRows('t', 301, 400));
  const [time, atTime] = [await site.cluster.now(), await rowsOf(site.cluster, 't')];
  await site.sql('DROP TABLE t');
  await site.archiveWal();

  const expire = async (days: number, ...args: string[]) =>
    JSON.parse(
      await site
        .start(['expire', '--keep-wal-days=2', '--json', ...args], daysLater(days))
        .succeeded(),
    );
  expect(verdictsOf(await expire(1))).toEqual(['recent', 'recent', 'recent']);
  expect(existsSync(site.storedSegment(segment))).toBe(true);

  const plan = await expire(5, '--dry-run');
  expect(verdictsOf(plan)).toEqual(['recent', 'expired', 'recent']);
  expect((await expire(5)).expiredWalFiles).toBe(plan.expiredWalFiles);
  expect(existsSync(site.storedSegment(segment))).toBe(false);

  // A sweep does not bring it back, and it is no fault.
  await site.backUp('archive');
  site.emptyArchive();
  expect(existsSync(site.storedSegment(segment))).toBe(false);
  await site.json('validate', '--recheck');

  const { pgdata } = await site.beside();
  expect(
    await site.refuses(['restore', '-D', pgdata, '--recovery-target-time', between], 'WAL_GAP', 22),
  ).toContain('--keep-wal-days');
  expect(await rowsOf(await site.restoreBackup(old), 't')).toBe(rowsOfOld);
  expect(await rowsOf(await site.restoreCopy('--recovery-target-time', time), 't')).toBe(atTime);
});

it('refuses limits of zero or less', async () => {
  const site = await Site.create();
  for (const limit of [
    'keep-daily=0',
    'keep-weekly=-1',
    'keep-monthly=0',
    'keep-yearly=1.5',
    'keep-wal-days=0',
    'max-rate=0',
    'jobs=0',
  ]) {
    await site.refuses(['expire', '--keep-data-days=1', `--${limit}`], 'INVALID_ARGUMENT', 12);
  }
  await site.refuses(['expire'], 'INVALID_ARGUMENT', 12);
});
