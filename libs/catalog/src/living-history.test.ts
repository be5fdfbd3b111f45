import { expect, it } from 'vitest';

import type { BackupRecord } from './backup-record.js';
import { Catalog } from './catalog.js';
import { EMPTY_JOURNAL, type Sighting } from './journal.js';
import { livingHistory, type LastRun, type LocalCluster } from './living-history.js';
import { record } from './testing/records.js';

const backupOn = (timeline: number, at: number) =>
  record(`b${at}`, at, { wal: { timeline, start: BigInt(at), stop: BigInt(at + 1) } });

const seen = (
  kind: Sighting['kind'],
  timeline: number,
  more: Partial<Sighting> = {},
): Sighting => ({
  kind,
  timeline,
  host: 'h',
  pgdata: '/d',
  known: 2,
  landing: null,
  marks: [[1, 11n]],
  at: 500,
  ...more,
});
const restored = (kind: Sighting['kind'], more = {}) =>
  seen(kind, 1, { known: 1, landing: { from: 100n, to: 100n }, ...more });

interface Story {
  /** Each timeline after the first, as [parent, fork]. */
  forks?: Array<[number, number]>;
  /** How far timeline 1 went. */
  first?: number;
  written?: number[];
  backups?: BackupRecord[];
  sightings?: Sighting[];
  local?: LocalCluster;
}

/** Timeline 1 has a backup at 10, and timeline 2 forks from it at 100. */
function decide({ forks = [[1, 100]], first = 200, backups = [], sightings = [], ...rest }: Story) {
  const histories = new Map([
    [1, { timeline: 1, ancestors: [] as Array<{ timeline: number; until: bigint }> }],
  ]);
  for (const [i, [parent, until]] of forks.entries()) {
    const ancestors = [
      ...histories.get(parent)!.ancestors,
      { timeline: parent, until: BigInt(until) },
    ];
    histories.set(i + 2, { timeline: i + 2, ancestors });
  }
  return livingHistory({
    catalog: new Catalog([backupOn(1, 10), ...backups], [], new Map(), {
      ...EMPTY_JOURNAL,
      sightings,
    }),
    histories,
    written: new Set(rest.written ?? histories.keys()),
    reached: new Map([[1, BigInt(first)]]),
    local: rest.local,
  });
}

const ran = (lastRun: LastRun) => ({ timeline: 1, lastRun });
const stopped = (at: number) => ran({ kind: 'stopped', at });

it.each<[string, Story, number]>([
  ['a parent that ended at its fork', { first: 90 }, 2],
  [
    'a row of promotions',
    {
      first: 90,
      forks: [
        [1, 100],
        [2, 110],
      ],
      written: [1, 3],
    },
    3,
  ],
  [
    'the heir, and not an earlier test copy',
    {
      first: 90,
      forks: [
        [1, 100],
        [1, 50],
      ],
    },
    2,
  ],
  [
    'the parent of two heirs',
    {
      first: 90,
      forks: [
        [1, 100],
        [1, 100],
      ],
    },
    1,
  ],
  ['a parent that went on', {}, 1],
  ['a parent whose heir has no WAL', { first: 90, written: [1] }, 1],
  ['a backup on the child', { backups: [backupOn(2, 150)] }, 2],
  ['a later backup on the parent', { backups: [backupOn(2, 150), backupOn(1, 160)] }, 1],
  ['a restore in place', { sightings: [restored('restore')] }, 2],
  [
    'no restore that was to land elsewhere',
    { sightings: [restored('restore', { landing: { from: 70n, to: 80n } })] },
    1,
  ],
  [
    'a backup after that restore',
    { sightings: [restored('restore')], backups: [backupOn(1, 160)] },
    1,
  ],
  ['an undo', { first: 90, sightings: [restored('restore'), seen('undo', 1)] }, 1],
  [
    'no copy of an idle cluster',
    { first: 90, sightings: [restored('copy', { pgdata: '/copy' })] },
    1,
  ],
  ["an agent's primary", { sightings: [seen('primary', 2)] }, 2],
  [
    'the backups when there are two primaries',
    { sightings: [seen('primary', 1), seen('primary', 2, { host: 'other' })] },
    1,
  ],
  [
    'one primary that has gone back',
    { sightings: [seen('primary', 2), seen('archiver', 2), seen('primary', 1)] },
    1,
  ],
  ['the backed-up directory that archives', { sightings: [seen('archiver', 2)] }, 2],
  ['no other host that archives', { sightings: [seen('archiver', 2, { host: 'lab' })] }, 1],
  ['a running server', { first: 90, local: ran({ kind: 'running', at: 900 }) }, 1],
  ["a former primary's successor", { backups: [backupOn(2, 150)], local: stopped(120) }, 2],
  ['a destination that ran after that', { backups: [backupOn(2, 150)], local: stopped(900) }, 1],
  ['a restored destination', { backups: [backupOn(2, 150)], local: ran({ kind: 'restored' }) }, 1],
  ["a standby's successor", { backups: [backupOn(2, 150)], local: ran({ kind: 'unknown' }) }, 2],
  ["a standby's primary", { first: 90, local: ran({ kind: 'upstream' }) }, 1],
])('follows %s', (_, story, timeline) => {
  expect(decide(story).history.timeline).toBe(timeline);
});

it('says which later timelines nothing explains, and which one a standby must follow', () => {
  expect(decide({})).toMatchObject({ unexplained: [2], left: [] });
  expect(decide({ sightings: [seen('primary', 1)] })).toMatchObject({
    unexplained: [],
    left: [{ timeline: 2 }],
    tip: 1,
  });
  expect(decide({ first: 90, written: [1], sightings: [seen('primary', 2)] })).toMatchObject({
    history: { timeline: 1 },
    tip: 2,
  });
});

it.each<[Story, RegExp]>([
  [{}, /^the newest backup/],
  [{ first: 90 }, /^timeline 1 ended where it forked/],
  [{ sightings: [seen('primary', 2)] }, /^the primary on .* was seen/],
  [{ local: stopped(900) }, /^the cluster's data directory/],
  [{ local: ran({ kind: 'running', at: 900 }) }, /^the cluster's running server/],
  [{ local: ran({ kind: 'upstream' }) }, /^the primary that the standby follows/],
])('names the piece of evidence that decided: %#', (story, reason) => {
  expect(decide(story).reason).toMatch(reason);
});
