import { expect, it } from 'vitest';

import { factsOfCopy, type StoredNamedCopy } from './named-copies.js';

const at = (time: string) => Date.parse(`2026-03-${time}:00Z`);
const error = { code: 'SCRIPT_FAILED', message: 'it broke', facts: {}, hint: 'Mend it.' } as const;
const current = { refreshedAt: '2026-03-03T04:10:00Z' };
const policy = { name: 'nightly', spread: '0s', schedules: { copy: '0 4 * * *' } };

function stored(change: object, copy: object = { current }) {
  const made = { madeAt: at('03T04:10'), last: null, ...change };
  return { copy: { name: 'staging', problem: null, ...copy }, ...made } as StoredNamedCopy;
}
const last = { id: 'w2', createdAt: at('04T04:00'), finishedAt: at('04T04:10'), error };

it.each([
  ['no refresh has ended', {}, undefined],
  ['the last refresh succeeded', { last: { ...last, error: null } }, undefined],
  ['the last refresh failed', { last }, 'w2'],
  ['the first refresh failed', { last, madeAt: null }, 'w2'],
  ['an older workflow was retried since', { last, madeAt: at('04T05:00') }, undefined],
  ['its agent finished after the API gave up', { last, madeAt: last.finishedAt }, undefined],
])('knows which failure stands when %s', (_, change, id) => {
  expect(factsOfCopy(stored(change), 'shop', undefined, undefined).failure?.workflowId).toBe(id);
});

it.each([
  ['two hours after the next tick', stored({}), at('01T00:00'), at('04T06:00')],
  ['later for one that takes long', stored({ last }), at('01T00:00'), at('04T06:20')],
  ['counted from a new schedule', stored({}), at('10T12:00'), at('11T06:00')],
  ['never without a schedule', stored({}), undefined, null],
  ['never before the first refresh', stored({}, { current: null }), at('01T00:00'), null],
])('has a refresh due %s', (_, copy, scheduledAt, dueAt) => {
  expect(factsOfCopy(copy, 'shop', policy, scheduledAt).dueAt).toBe(dueAt);
});
