import { expect, it } from 'vitest';

import { waysOn, type DirectoryStatus } from './directory-status.js';

const restore = { workflowId: 'w', hasOpened: false, hasLandedWrong: false };
const kept = { since: '2026-03-04T15:30:00Z', bytes: 1 };
const PLAIN: DirectoryStatus = {
  pgdata: '/data',
  isCopy: false,
  state: 'primary',
  isStandby: false,
  port: null,
  listensOn: null,
  restore: null,
  kept: null,
};
const AT_WORK = { member: 'pg1', paused: false, restore: null };
const HELD = { member: 'pg1', paused: true, restore: { workflow: 'w', member: 'pg1' } };

it.each<[string, Partial<DirectoryStatus>, Parameters<typeof waysOn>[1], string[]]>([
  ['a primary', {}, null, []],
  ['a stopped server', { state: 'stopped' }, null, ['start']],
  ['a paused restore', { state: 'paused', restore, kept }, null, ['open', 'undo']],
  ['a restore that is recovering', { state: 'recovering', restore, kept }, null, ['undo']],
  ['a restore that has opened', { restore, kept }, null, ['undo']],
  ['a standby that someone has paused', { state: 'paused', restore, isStandby: true }, null, []],
  ['a half-written directory', { state: 'half restored', restore, kept }, null, ['undo']],
  [
    'a wrong landing',
    { state: 'stopped', restore: { ...restore, hasLandedWrong: true } },
    null,
    [],
  ],
  ["Patroni's stopped member", { state: 'stopped' }, AT_WORK, []],
  ['one in a pause of its owner', { state: 'stopped' }, { ...AT_WORK, paused: true }, ['start']],
  ['a stopped copy beside Patroni', { state: 'stopped', isCopy: true, restore }, HELD, ['start']],
  ['the stopped leader of a paused restore', { state: 'stopped', restore }, HELD, ['start']],
  ['its replica', { state: 'stopped', restore }, { ...HELD, member: 'pg2' }, []],
  ['its leader, opened by hand', { restore }, HELD, ['open']],
])('offers for %s', (_, directory, patroni, ways) => {
  expect(waysOn({ ...PLAIN, ...directory }, patroni)).toEqual(ways);
});
