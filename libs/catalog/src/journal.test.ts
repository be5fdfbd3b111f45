import { expect, it } from 'vitest';

import type { BackupRecord } from './backup-record.js';
import { isBeyond, marksOf, type BackupMarks } from './journal.js';

it.each<[string, number, bigint, BackupMarks, boolean]>([
  ['after the mark of its timeline', 2, 51n, [[2, 50n]], true],
  ['at the mark of its timeline', 2, 50n, [[2, 50n]], false],
  ['on a timeline later than all marked ones', 3, 10n, [[2, 50n]], true],
  ['on an earlier timeline whose backups had been purged', 1, 90n, [[2, 50n]], false],
  ['when there had been no backup', 1, 10n, [], true],
])('judges a backup that ends %s', (_, timeline, stop, marks, expected) => {
  const backup = { wal: { timeline, start: 1n, stop } } as BackupRecord;
  expect(isBeyond(backup, marks)).toBe(expected);
});

it('does not take a purged backup of an abandoned, higher timeline for a new one', () => {
  const on = (timeline: number, stop: bigint) =>
    ({ wal: { timeline, start: 1n, stop } }) as BackupRecord;
  const abandoned = on(3, 70n);
  const atUndo = marksOf([abandoned, on(2, 50n)]);
  const afterPurge = marksOf([on(2, 90n)], atUndo);

  const later = [abandoned, on(2, 90n), on(2, 91n), on(4, 60n)];
  expect(later.map((one) => isBeyond(one, afterPurge))).toEqual([false, false, true, true]);
});
