import { expect, it } from 'vitest';

import { STALL, judgeReplica, type ReplicaProgress } from './replica-progress.js';

const down = { downFor: 7000, stillFor: 7000 };

it.each<[string, Partial<ReplicaProgress>, string]>([
  ['replays', {}, 'wait'],
  ['is down for a moment', { downFor: 5000 }, 'wait'],
  ['stays down', down, 'stopped'],
  ['stays down after a copy of slots', { ...down, copiesSlots: true }, 'start again'],
  ['stops after each start', { ...down, copiesSlots: true, starts: 3 }, 'stopped'],
  ['Patroni never lets go of', { ...down, copiesSlots: true, stillFor: STALL + 1 }, 'stopped'],
  ['runs and replays nothing', { stillFor: STALL + 1 }, 'stalled'],
])('judges a replica that %s', (_, given, verdict) => {
  const usual = { downFor: 0, stillFor: 0, loop: 2000, copiesSlots: false, starts: 0 };
  expect(judgeReplica({ ...usual, ...given })).toBe(verdict);
});
