import { expect, it } from 'vitest';

import { sortCorrupt } from './corrupt-backups.js';

const timelines = [{ timeline: 1, windows: [{ from: { lsn: '0/20' }, to: { lsn: '0/90' } }] }];
const good = { id: 'good', status: 'OK' };
const bad = (change = {}) => ({
  id: 'bad',
  status: 'CORRUPT',
  timeline: 1,
  stopLsn: '0/30',
  pin: null,
  ...change,
});

it.each([
  ['is the newest', [bad(), good], ['bad'], []],
  ['is the only one', [bad()], ['bad'], []],
  ['lies in a window', [good, bad()], [], []],
  ['lies before every window', [good, bad({ stopLsn: '0/10' })], [], ['bad']],
  ['was the base of an abandoned timeline', [good, bad({ timeline: 2 })], [], ['bad']],
  ['is pinned', [good, bad({ pin: { note: 'audit' } })], [], ['bad']],
])('sorts a corrupt backup that %s', (_, backups, current, lost) => {
  const last = backups.includes(good) ? 'good' : null;
  expect(sortCorrupt(backups as never, last, timelines as never)).toEqual({ current, lost });
});
