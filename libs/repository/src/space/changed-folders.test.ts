import { expect, it } from 'vitest';

import { MIB } from '#common/units';

import { changedBackupFolders, changedWalFolders } from './changed-folders.js';

const SEGMENTS = { F: 256, p: 10, e: 0 };

/** F is full, p partly full, e empty, ? not listed before, and a space no folder. ^ marks the changed. */
it.each([
  ['pFFFFp', '^^  ^^'],
  ['FFFFFF', '^    ^'],
  ['FFFF??', '^  ^^^'],
  ['FFFpFFF', '^ ^^^ ^'],
  ['FFF FFF', '^ ^ ^ ^'],
  ['eeeepF', '   ^^^'],
  ['eeee', '   ^'],
])('lists again, of the WAL folders "%s", those under "%s"', (folders, changed) => {
  const nameOf = (i: number) => `00000001${(i + 8).toString(16).toUpperCase().padStart(8, '0')}`;
  const where = (text: string, signs: RegExp) => [...text.matchAll(signs)];
  const known = new Map(
    where(folders, /[Fpe]/g).map((at) => [
      nameOf(at.index),
      { segments: SEGMENTS[at[0]], days: {} },
    ]),
  );
  const names = where(folders, /\S/g).map(({ index }) => nameOf(index));
  expect(changedWalFolders(names, known, 16 * MIB)).toEqual(
    where(changed, /\^/g).map(({ index }) => nameOf(index)),
  );
});

it('lists a backup again unless it was whole, and its record is the same', () => {
  const known = new Map([
    ['same', { bytes: 1, revision: 3 }],
    ['revised', { bytes: 1, revision: 3 }],
    ['running', { bytes: 1, revision: null }],
    ['purged', { bytes: 1, revision: 3 }],
  ]);
  const revisions = new Map(Object.entries({ same: 3, revised: 4, running: 1, new: 2 }));
  expect(changedBackupFolders([...known.keys(), 'new', 'stray'], known, revisions)).toEqual([
    'revised',
    'running',
    'purged',
    'new',
    'stray',
  ]);
});
