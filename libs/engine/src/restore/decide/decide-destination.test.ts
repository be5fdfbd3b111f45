import { describe, expect, it } from 'vitest';

import type { DestinationFacts } from '../observe/destination.js';
import { decideDestination, type Intent } from './decide-destination.js';

const EITHER = [false, true];

function combinations<T>(values: { [Key in keyof T]: Array<T[Key]> }): T[] {
  return Object.entries<unknown[]>(values).reduce(
    (all, [key, choices]) =>
      all.flatMap((one) => choices.map((choice) => ({ ...one, [key]: choice }))),
    [{}],
  ) as T[];
}

const ALL_FACTS = combinations<DestinationFacts>({
  occupied: EITHER,
  backedUp: ['never', 'last', 'earlier', 'unknown'],
  copy: ['none', 'plain', 'archiving', 'backed up elsewhere'],
  seenAsPrimary: ['never', 'of another branch', 'of the living history'],
  isBesideCluster: EITHER,
  kept: ['none', 'in force', 'superseded', 'incomplete'],
  isHalfErased: EITHER,
  isRunning: EITHER,
});
const ALL_INTENTS = combinations<Intent>({
  makesCopy: EITHER,
  makesStandby: EITHER,
  trustDestination: EITHER,
  isMember: EITHER,
  discardOld: EITHER,
  delta: EITHER,
  ignoresLocalWal: EITHER,
});
const CASES = ALL_FACTS.flatMap((facts) =>
  ALL_INTENTS.map((intent) => ({ ...facts, ...intent, ...decideDestination(facts, intent) })),
);
type Case = (typeof CASES)[number];

const isPlainCopy = (c: Case) => c.copy === 'plain' && c.seenAsPrimary === 'never' && !c.isMember;
const isShownToBeOurs = (c: Case) =>
  c.isMember ||
  c.seenAsPrimary === 'of the living history' ||
  (c.backedUp !== 'never' && c.copy === 'none');

describe('over all combinations', () => {
  it.each<[string, (c: Case) => boolean, (c: Case) => boolean]>([
    ["only a copy's WAL is dropped", (c) => c.wal.action === 'drop', isPlainCopy],
    [
      "WAL is replayed only if it is shown to be the cluster's, or on request",
      (c) => c.wal.action === 'replay',
      (c) => c.trustDestination || (isShownToBeOurs(c) && !c.ignoresLocalWal && !c.makesCopy),
    ],
    [
      'a standby replays no unarchived WAL',
      (c) => c.makesStandby,
      (c) => c.wal.action !== 'replay',
    ],
    [
      "the cluster's last commits are replayed",
      (c) =>
        c.occupied && isShownToBeOurs(c) && !c.makesStandby && !c.makesCopy && !c.ignoresLocalWal,
      (c) => c.wal.action === 'replay' && c.takesClustersPlace,
    ],
    [
      'there is a way back, unless someone gave it up, a copy is refreshed, or it is lost already',
      (c) => c.occupied && c.oldCluster.keeps === 'nothing',
      (c) => c.discardOld || c.delta || (c.makesCopy && isPlainCopy(c)) || c.isHalfErased,
    ],
    [
      'the plan says why there is none',
      (c) => c.occupied && c.oldCluster.keeps === 'nothing',
      (c) => Boolean(c.oldCluster.why),
    ],
    [
      'an attempt never takes the place of the kept cluster',
      (c) => c.occupied && c.kept === 'in force' && !c.discardOld,
      (c) => c.oldCluster.keeps === 'earlier',
    ],
    [
      'a cluster that has taken commits is never erased for an older one, unless it is a copy',
      (c) => c.oldCluster.keeps === 'earlier',
      (c) => c.kept === 'in force' || (c.kept === 'superseded' && isPlainCopy(c) && c.makesCopy),
    ],
    [
      'no copy is made over the cluster in use',
      (c) =>
        c.makesCopy &&
        (c.isMember ||
          c.copy === 'backed up elsewhere' ||
          c.seenAsPrimary === 'of the living history' ||
          (c.backedUp === 'last' && c.copy === 'none')),
      (c) => c.refusal !== undefined,
    ],
    [
      "no server but a copy's is stopped for a copy",
      (c) => c.makesCopy && c.isRunning && !isPlainCopy(c),
      (c) => c.refusal !== undefined,
    ],
    [
      'only a copy is refused',
      (c) => c.refusal !== undefined,
      (c) =>
        c.makesCopy &&
        (isShownToBeOurs(c) ||
          c.copy === 'backed up elsewhere' ||
          (c.isRunning && !isPlainCopy(c))),
    ],
    [
      'the journal hears of a restore only when the cluster itself goes back',
      (c) => c.journal === 'restore',
      (c) => c.takesClustersPlace && !c.makesStandby && (!c.isBesideCluster || c.trustDestination),
    ],
    [
      "a copy is never the cluster, and follows no link into the cluster's folders",
      (c) => c.makesCopy,
      (c) => !c.takesClustersPlace && !c.ownsLinks && c.journal === 'nothing',
    ],
  ])('%s', (_, applies, holds) => {
    const cases = CASES.filter(applies);
    expect(cases.length).toBeGreaterThan(0);
    expect(cases.find((one) => !holds(one))).toBeUndefined();
  });
});

it.each<[string, Partial<DestinationFacts>, string]>([
  ['a new directory', { occupied: false }, 'empty'],
  ['a lost data directory', { occupied: false, backedUp: 'last' }, 'cluster'],
  ['a former primary', { backedUp: 'earlier' }, 'cluster'],
  ['any cluster, after an import', { backedUp: 'unknown' }, 'cluster'],
  ['a promoted standby', { seenAsPrimary: 'of the living history' }, 'member'],
  ['a copy', { copy: 'plain' }, 'copy'],
  ["a copy in a former member's place", { copy: 'plain', backedUp: 'earlier' }, 'copy'],
  ['a copy that has archived', { copy: 'plain', seenAsPrimary: 'of another branch' }, 'stranger'],
  ['a copy that is set to archive', { copy: 'archiving' }, 'stranger'],
  [
    "another repository's cluster",
    { copy: 'backed up elsewhere', backedUp: 'earlier' },
    'stranger',
  ],
  ['a clone', {}, 'stranger'],
])('knows %s', (_, facts, role) => {
  expect(
    decideDestination({ ...ALL_FACTS[0], occupied: true, ...facts }, ALL_INTENTS[0]).role,
  ).toBe(role);
});
