import { expect, it } from 'vitest';

import { titleOf } from './title.js';

it.each([
  ['backup', { mode: 'incremental' }, null, 'incremental backup'],
  ['backup', { mode: 'incremental' }, { mode: 'incremental' }, 'incremental backup'],
  ['backup', { mode: 'incremental' }, { mode: 'full' }, 'full backup (asked as incremental)'],
  ['fleet-backup', { mode: 'full' }, null, 'full fleet backup'],
  ['pin', { pin: {} }, null, 'pin'],
  ['pin', { pin: null }, null, 'unpin'],
  ['restore', { confirm: 'shop' }, { plan: {} }, 'restore'],
  ['restore', { dryRun: true }, null, 'restore (dry run)'],
  ['restore', { dryRun: false, undo: false }, null, 'restore'],
  ['restore', { undo: true }, null, 'undo'],
  ['restore', { undo: true, dryRun: true }, null, 'undo (dry run)'],
  ['restore', { forgetOld: true }, null, 'removal of the kept cluster'],
  ['restore', { standby: true }, null, 'restore as a standby'],
  ['restore', { pgdata: '/copy' }, null, 'restore as a copy'],
  ['restore', { pgdata: '/copy', confirm: 'shop' }, { plan: { port: 5500 } }, 'restore as a copy'],
  ['restore', { pgdata: '/own', confirm: 'shop' }, { plan: {} }, 'restore'],
  ['revert', { database: 'shop', dryRun: true }, null, 'revert in the database shop (dry run)'],
  ['drill', {}, null, 'drill'],
  ['drill', { mirror: 'vault' }, null, 'drill from the mirror vault'],
  ['retention', { dryRun: true }, null, 'retention (dry run)'],
  ['remove-copy', {}, null, 'removal of a copy'],
] as const)('calls a %s of %j with the result %j "%s"', (kind, request, result, title) => {
  expect(titleOf({ kind, request, steps: [{ result: null }, { result }] })).toBe(title);
});
