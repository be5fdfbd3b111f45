import { expect, it } from 'vitest';

import type { BackupRecord } from './backup-record.js';
import { isBeyond, type BackupMarks } from './journal.js';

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
