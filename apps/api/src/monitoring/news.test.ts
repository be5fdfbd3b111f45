import { expect, it } from 'vitest';

import { audienceOf, signatureOf } from './news.js';

const failed = (about: string) => ({ code: 'BACKUP_FAILED', severity: 'warning', about });
const old = (message: string) => ({ code: 'BACKUP_OLD', severity: 'critical', message });
const stuck = { code: 'ALERT_UNDELIVERED', severity: 'warning', about: 'chat' };

it.each([
  ['a first failure', [], [failed('1')], 'all'],
  ['the same failure', [failed('1')], [failed('1')], 'nobody'],
  ['the next failure', [failed('1')], [failed('2')], 'all'],
  ['a backup that grows older', [old('2d')], [old('3d')], 'nobody'],
  ['a recovery', [old('2d')], [], 'all'],
  ['a stuck alert', [old('2d')], [old('2d'), stuck], 'working webhooks'],
  ['a recovery while an alert is stuck', [old('2d'), stuck], [stuck], 'all'],
])('tells of %s', (_, before, after, expected) => {
  expect(audienceOf(signatureOf(before as never), signatureOf(after as never))).toBe(expected);
});
