import { expect, it } from 'vitest';

import type { BackupRecord } from '#catalog/backup-record';
import { BLANK_RECORD } from '#repository/records/record-format';

import { briefTable } from './show-layout.js';

it('shows no end for a running backup, and keeps the columns where they are', () => {
  const startedAt = Date.UTC(2030, 5, 15, 12);
  const running = { ...BLANK_RECORD, mode: 'full', startedAt } as BackupRecord;
  const [open, ended] = briefTable([running, { ...running, endedAt: startedAt }])
    .split('\n')
    .slice(-2);
  expect(open).toMatch(/^2030-06-1\d \S{8} {2}-{10} -{8} {2}FULL .* RUNNING$/);
  expect(open).toHaveLength(ended!.length);
});
