import { expect, it } from 'vitest';

import { assertRevision, revisionOf } from './revision.js';

const policy = { name: 'p', selector: { a: '1', b: '2' }, retention: { keepDataDays: 30 } };
const longer = { ...policy, retention: { keepDataDays: 365 } };

it('gives one revision to one content, however it is written', () => {
  const reordered = { retention: policy.retention, selector: { b: '2', a: '1' }, name: 'p' };
  expect(revisionOf({ ...reordered, rpo: undefined })).toBe(revisionOf(policy));
  expect(revisionOf(longer)).not.toBe(revisionOf(policy));
});

it.each([
  [policy, revisionOf(policy)],
  [longer, undefined],
  [undefined, 'none'],
])('lets a change of %j pass with the revision %s', (stored, read) => {
  expect(() => assertRevision('p', stored, read)).not.toThrow();
});

it.each([
  [longer, revisionOf(policy), 'has changed'],
  [undefined, revisionOf(policy), 'has removed'],
  [policy, 'none', 'already'],
])('refuses a change of %j with the revision %s', (stored, read, message) => {
  expect(() => assertRevision('p', stored, read)).toThrow(message);
});
