import { expect, it } from 'vitest';

import { HOUR, MINUTE } from '#common/units';

import { hasBackupSchedule, maxAgeOf } from './deadlines.js';

/** A Wednesday. */
const at = Date.parse('2026-03-04T02:00:05Z');
const allowed = (policy: object, takes = 0) =>
  maxAgeOf({ name: 'p', spread: '0s', ...policy }, 'shop', { at, takes })?.milliseconds;
const daily = { incremental: '0 2 * * *' };

it.each([
  ['each night', { schedules: daily }, 26 * HOUR - 5000],
  ['on Sundays', { schedules: { full: '0 2 * * 0' } }, 98 * HOUR - 5000],
  [
    'by the more frequent of two schedules',
    { schedules: { full: '0 2 * * 0', ...daily } },
    26 * HOUR - 5000,
  ],
  ['each quarter of an hour', { schedules: { incremental: '*/15 * * * *' } }, 30 * MINUTE - 5000],
  ['each ten seconds', { schedules: { full: '*/10 * * * * *' } }, MINUTE + 5000],
  ['in a time zone', { schedules: daily, timezone: 'Europe/Berlin' }, 25 * HOUR - 5000],
  ['as the policy says outright', { schedules: daily, maxAge: '3d' }, 72 * HOUR],
  [
    'by the default, since an ARCH copies no data',
    { schedules: { archive: '* * * * *' } },
    undefined,
  ],
])('expects a backup %s', (_, policy, expected) => {
  expect(allowed(policy)).toBe(expected);
});

it('allows for a long backup, and for the spread', () => {
  expect(allowed({ schedules: daily }, 5 * HOUR)).toBe(36 * HOUR - 5000);
  expect(allowed({ schedules: daily, spread: '1h' })).toBeGreaterThan(26 * HOUR);
});

it.each([
  [undefined, false],
  [{ schedules: { archive: '* * * * *', combine: '0 2 * * *' } }, false],
  [{ schedules: daily }, true],
  [{ backupsElsewhere: true }, true],
])('knows whether %j has backups taken', (policy, expected) => {
  expect(hasBackupSchedule(policy && { name: 'p', ...policy })).toBe(expected);
});
