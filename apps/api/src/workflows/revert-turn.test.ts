import { expect, it } from 'vitest';

import { standsInTheWay } from './revert-turn.js';

const revert = { kind: 'revert', agent: 'a', request: { confirm: 'shop' } } as const;
const preview = { ...revert, request: { dryRun: true } };

it.each([
  ['in place', 'a', { confirm: 'shop' }, true],
  ['in place on another member', 'b', { confirm: 'shop' }, true],
  ['that is undone', 'a', { confirm: 'shop', undo: true }, true],
  ['over a directory that may be its own', 'a', { confirm: 'shop', pgdata: '/data' }, true],
  ['of the same host as a standby', 'a', { confirm: 'shop', standby: true }, true],
  ['of another host as a standby', 'b', { confirm: 'shop', standby: true }, false],
  ['as a copy', 'a', { pgdata: '/copy' }, false],
  ['that is a dry run', 'a', { dryRun: true }, false],
  ['that gives up the kept cluster', 'a', { confirm: 'shop', forgetOld: true }, false],
])('keeps a revert and a restore %s apart: %s %j %s', (_, agent, request, isApart) => {
  const restore = { kind: 'restore', agent, request } as const;
  expect(standsInTheWay(restore, revert)).toBe(isApart);
  expect(standsInTheWay(restore, preview)).toBe(isApart);
  expect(standsInTheWay(revert, restore)).toBe(isApart);
  expect(standsInTheWay(preview, restore)).toBe(false);
});

it('leaves two reverts, and two restores, to their own locks', () => {
  const restore = { ...revert, kind: 'restore' } as const;
  expect(standsInTheWay(revert, revert)).toBe(false);
  expect(standsInTheWay(restore, restore)).toBe(false);
});
