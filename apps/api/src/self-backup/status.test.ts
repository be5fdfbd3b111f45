import { expect, it } from 'vitest';

import { MINUTE } from '#common/units';

import { judgeSelfBackup, withoutDetails, type Evidence } from './status.js';

const NOW = Date.parse('2026-03-04T12:00:00Z');
const ago = (minutes: number) => new Date(NOW - minutes * MINUTE);
const GOOD: Evidence = {
  address: '/self',
  savedAt: ago(9),
  checkedAt: ago(0),
  error: null,
  recoveredAt: null,
};
const error = { code: 'IO_ERROR', message: 'no "/self"', facts: {}, hint: 'Mount /self.' } as const;

it.each<[string, string, Partial<Evidence>, string | undefined]>([
  ['an old copy of a state that has not changed', 'ok', {}, '/self'],
  ['a backup that was turned off', 'off', {}, undefined],
  ['a failure', 'failing', { error }, '/self'],
  ['a store that hangs', 'stale', { checkedAt: ago(3) }, '/self'],
  ['a check from a clock that was ahead', 'stale', { checkedAt: ago(-60) }, '/self'],
  ['no copy yet', 'stale', { address: null, savedAt: null, checkedAt: null }, '/self'],
  ['no copy in the new place yet', 'stale', {}, '/other'],
])('takes %s for "%s"', (_, state, evidence, location) => {
  const status = judgeSelfBackup({ ...GOOD, ...evidence }, location, NOW);
  expect([status.state, status.problem === null]).toEqual([state, state === 'ok']);
});

it('tells a token with a selector that it fails, and not where', () => {
  const status = withoutDetails(judgeSelfBackup({ ...GOOD, error }, '/self', NOW));
  expect(status).toMatchObject({ state: 'failing', problem: { message: expect.any(String) } });
  expect(JSON.stringify(status)).not.toMatch('/self');
});
