import { expect, it } from 'vitest';

import { hears, signatureOf } from './news.js';

const failed = (about: string) => ({ code: 'BACKUP_FAILED', severity: 'warning', about });
const old = (message: string) => ({ code: 'BACKUP_OLD', severity: 'critical', message });
const stuck = { code: 'ALERT_UNDELIVERED', severity: 'warning', about: 'chat' };

it.each([
  ['a first failure', 'selected', [], [failed('1')], true],
  ["another's cluster", '', [], [failed('1')], false],
  ['the same failure', 'selected open', [failed('1')], [failed('1')], false],
  ['the next failure', 'selected open', [failed('1')], [failed('2')], true],
  ['a backup that grows older', 'selected open', [old('2d')], [old('3d')], false],
  ['a recovery', 'selected open', [old('2d')], [], true],
  ['a healthy cluster', 'selected', [], [], false],
  ['a trouble that new labels bring to it', 'selected', [old('2d')], [old('2d')], true],
  ['a change after the labels have gone', 'open', [failed('1')], [failed('2')], true],
  ['a recovery after the labels have gone', 'open', [old('2d')], [], true],
  ['the end of a trouble that it never heard of', 'selected', [old('2d')], [], false],
  ['an alert that is stuck elsewhere', 'selected open', [old('2d')], [old('2d'), stuck], true],
  ['its own stuck alert', 'selected open stuck', [old('2d')], [old('2d'), stuck], false],
  ['its own stuck recovery', 'selected stuck', [], [stuck], false],
  ['a change while it is stuck', 'selected open stuck', [old('2d'), stuck], [stuck], true],
  ['a recovery while it is stuck', 'selected open stuck', [stuck], [], true],
])('decides whether a webhook hears of %s', (_, standing, before, after, expected) => {
  const listener = {
    isSelected: standing.includes('selected'),
    isOpen: standing.includes('open'),
    isStuck: standing.includes('stuck'),
  };
  expect(hears(listener, signatureOf(before as never), signatureOf(after as never))).toBe(expected);
});
