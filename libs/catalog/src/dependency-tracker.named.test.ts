import { expect, it } from 'vitest';

import { DAY } from '#common/units';

import type { BackupRecord } from './backup-record.js';
import { Catalog } from './catalog.js';
import { planRemoval } from './dependency-tracker.js';
import { record } from './testing/records.js';

const CHAINS = [
  record('a', 1 * DAY),
  record('b', 2 * DAY, { mode: 'incremental', parentId: 'a' }),
  record('c', 3 * DAY, { mode: 'archive', parentId: 'b' }),
  record('d', 4 * DAY),
  record('e', 5 * DAY, { mode: 'incremental', parentId: 'd' }),
];
const changed = (changes: Record<string, Partial<BackupRecord>>) =>
  CHAINS.map((backup) => ({ ...backup, ...changes[backup.id] }));
const pin = { note: '', until: null };

function inputOf(backups: BackupRecord[], held: string[] = []) {
  return { catalog: new Catalog(backups), timelines: [], held: new Set(held), now: 9 * DAY };
}

/** A plus after the id asks for its dependents too. */
function outcome(backups: BackupRecord[], asked: string, held: string[] = []) {
  const request = { backupId: asked[0], withDependents: asked.endsWith('+') };
  return planRemoval(inputOf(backups, held), { kind: 'backup', ...request })
    .map(({ backup, keep, verdict }) => `${backup.id} ${keep ? `stays: ${verdict}` : 'goes'}`)
    .join(', ');
}

it.each<[string, BackupRecord[], string, string]>([
  ['the end of an old chain', CHAINS, 'c', 'c goes'],
  ['a parent', CHAINS, 'a', 'a stays: dependency'],
  ['a whole old chain', CHAINS, 'a+', 'c goes, b goes, a goes'],
  ['the latest FULL', CHAINS, 'd+', 'e stays: after-latest-full, d stays: latest-full'],
  ['the latest INCR', CHAINS, 'e', 'e stays: after-latest-full'],
  ['a pinned one', changed({ c: { pin } }), 'c', 'c stays: pinned'],
  [
    'a chain with a pin in it',
    changed({ b: { pin } }),
    'a+',
    'b stays: pinned, a stays: dependency',
  ],
  ['one whose pin has ended', changed({ c: { pin: { note: '', until: DAY } } }), 'c', 'c goes'],
  ['a corrupt newest one', changed({ e: { status: 'CORRUPT' } }), 'e', 'e goes'],
  ['a failed one', changed({ e: { status: 'ERROR' } }), 'e', 'e goes'],
  ['a running one', changed({ e: { status: 'RUNNING' } }), 'e', 'e stays: in-use'],
  [
    'an old FULL while the new one is not validated',
    changed({ d: { status: 'DONE' } }).slice(0, 4),
    'a',
    'a stays: latest-full',
  ],
  [
    'the only backup, though not validated',
    [record('a', DAY, { status: 'DONE' })],
    'a',
    'a stays: after-latest-full',
  ],
  ['one that is gone', changed({ c: { status: 'DELETED' } }), 'c', ''],
  ['one that never was', CHAINS, 'z+', ''],
])('decides on deleting %s', (_, backups, asked, expected) => {
  expect(outcome(backups, asked)).toBe(expected);
});

it('keeps a named backup that a restore reads', () => {
  expect(outcome(CHAINS, 'c', ['c'])).toBe('c stays: in-use');
});

it('says that no limit is set, where that is why a backup stays', () => {
  const reasons = planRemoval(inputOf(CHAINS), { kind: 'retention', policy: {} }).map(
    ({ reason }) => reason,
  );
  expect(new Set(reasons)).toEqual(new Set(['no limit on backups is set']));
});
