import { describe, expect, it } from 'vitest';

import { hasContent, type DataBackup } from '#catalog/backup-record';
import { record } from '#catalog/testing/records';
import { corruptData } from '#common/errors';
import type { RecoveryPoint } from '#postgres/wal/recovery-target';

import type { WalReplay } from '../../../wal/follow-wal.js';
import {
  chooseAcrossClockJump,
  chooseLeftTimeline,
  chooseUndamaged,
  mayLieElsewhere,
} from './choose-route.js';
import { reached, type Miss, type Outcome, type Reached } from './route.js';

const TIME: RecoveryPoint = { kind: 'time', time: 900n };
const NAME: RecoveryPoint = { kind: 'name', name: 'release' };
const history = { timeline: 1, ancestors: [] };

function backup(id: string): DataBackup {
  return [record(id, 0)].find(hasContent)!;
}

function replayTo(lsn: bigint, lastCommit: bigint): WalReplay {
  return {
    outcome: 'target',
    segmentNumber: 0,
    segments: [],
    last: { lsn, end: lsn + 1n, replayed: lsn + 1n },
    previous: null,
    lastCommit: { lsn: lsn - 1n, time: lastCommit },
    tail: { since: null, locks: false, drops: false },
    drops: [],
    tablespaces: [],
    restorePoints: [],
    limits: [],
  };
}

function from(id: string, lsn: bigint, lastCommit: bigint): Reached {
  const replay = replayTo(lsn, lastCommit);
  const chain = [backup(id)];
  return reached({ chain, history, timelineReason: '', replay, point: TIME, warnings: [] });
}

const unreachable: Miss = { kind: 'unreachable', history, replay: replayTo(50n, 500n) };
const gap: Miss = { ...unreachable, kind: 'gap' };
const rotten: Miss = { kind: 'rotten', damage: corruptData('rotten') };
const noBackup: Miss = { kind: 'no-backup', history };
const wrongBackup: Miss = { kind: 'wrong-backup', history, backupId: 'b' };
const ambiguous: Miss = { kind: 'ambiguous', history, other: { timeline: 1, lastCommit: 1n } };

/** The kind of a miss, or the backup of a route and its warnings. */
function told(outcome: Outcome): string {
  if (outcome.kind !== 'reached') return outcome.kind;
  return [outcome.route.chain[0]!.id, ...outcome.route.warnings].join(': ');
}

describe('across a clock jump', () => {
  it.each<[string, Outcome, Outcome, RegExp]>([
    ['both stop at one record', from('new', 9n, 5n), from('old', 9n, 5n), /^new$/],
    ['the older has the later commit', from('new', 9n, 5n), from('old', 3n, 8n), /^old.*up new g/],
    ['the newer has the later commit', from('new', 9n, 8n), from('old', 3n, 5n), /^new.*up old g/],
    ['only the newer is reached', from('new', 9n, 5n), gap, /^new: .*twice.*last commit$/],
    ['the clock is still behind', unreachable, from('old', 3n, 5n), /^old: the clock has gone/],
    ['neither is reached', unreachable, noBackup, /^unreachable$/],
    ['the newer WAL has a gap', gap, from('old', 3n, 5n), /^gap$/],
  ])('when %s', (_, newest, beforeJump, expected) => {
    expect(told(chooseAcrossClockJump(TIME, newest, beforeJump))).toMatch(expected);
  });
});

describe('a timeline that the cluster has left', () => {
  it.each<[Miss, RecoveryPoint, string | undefined, boolean]>([
    [unreachable, TIME, undefined, true],
    [ambiguous, TIME, undefined, true],
    [noBackup, NAME, undefined, true],
    [wrongBackup, { kind: 'end' }, 'b', true],
    [noBackup, { kind: 'end' }, undefined, false],
    [noBackup, { kind: 'immediate' }, undefined, false],
    [gap, TIME, undefined, false],
    [rotten, TIME, 'b', false],
    [{ kind: 'broken-chain', tip: backup('b') }, TIME, undefined, false],
    [{ kind: 'lost-history', lost: { timeline: 2, damaged: true } }, TIME, undefined, false],
  ])('is searched only for a target that is absent: $0.kind, $1.kind', (miss, point, id, is) => {
    expect(mayLieElsewhere(miss, { target: { point }, backupId: id })).toBe(is);
  });

  it.each<[string, RecoveryPoint, Miss, Outcome, RegExp]>([
    ['it was written to last', TIME, unreachable, from('b', 9n, 600n), /^b: .*in timeline 2$/],
    ['the living one was written to last', TIME, unreachable, from('b', 9n, 400n), /^unreachable/],
    ['it has the name', NAME, unreachable, from('b', 9n, 400n), /^b: .*has left/],
    ['it has the commits of that time', TIME, ambiguous, from('b', 9n, 400n), /^b: .*has left/],
    ['it misses too', TIME, noBackup, gap, /^no-backup$/],
  ])('when %s', (_, point, onLiving, onLeft, expected) => {
    expect(told(chooseLeftTimeline(point, 2, onLiving, onLeft))).toMatch(expected);
  });
});

describe('a backup with damaged pages', () => {
  const { route } = from('bad', 9n, 5n);
  const tip = route.chain[0]!;
  const chain = [{ ...tip, content: { ...tip.content, damage: { count: 2, pages: [] } } }];

  it.each<[string, Outcome, RegExp]>([
    ['gives way to one that ends at the same record', from('ok', 9n, 5n), /^ok: .*bad.*2 damaged/],
    ['is kept if the clean one ends elsewhere', from('ok', 8n, 5n), /^bad$/],
    ['is kept if the WAL before it has a gap', gap, /^bad$/],
    ['is kept if there is no other', noBackup, /^bad$/],
  ])('%s', (_, clean, expected) => {
    expect(told(reached(chooseUndamaged({ ...route, chain }, clean)))).toMatch(expected);
  });
});
