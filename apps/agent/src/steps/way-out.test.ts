import { expect, it } from 'vitest';

import { decideWayOut, type Scene } from './way-out.js';

const USUAL: Scene = {
  cluster: 'restored',
  isRunning: true,
  isCancelled: true,
  keepsStopped: true,
  hasCommits: false,
  isUnderPatroni: false,
};
const STOPPED = { cluster: 'opened', isRunning: false } as const;

it.each<[string, Partial<Scene>, string]>([
  ['is still recovering', {}, 'stop and undo'],
  ['did not start', { isRunning: false, isCancelled: false }, 'stop and undo'],
  ['is still recovering under Patroni', { isUnderPatroni: true }, 'stop and undo'],
  ['has replaced no running server, and is cancelled', { keepsStopped: false }, 'stop'],
  [
    'has replaced no running server, and fails',
    { keepsStopped: false, isCancelled: false },
    'leave',
  ],
  ['is open', { cluster: 'opened' }, 'leave'],
  ['was stopped before its first commit', STOPPED, 'stop and undo'],
  ['was stopped after a commit', { ...STOPPED, hasCommits: true }, 'leave'],
  ['has opened under Patroni', { ...STOPPED, isUnderPatroni: true }, 'leave'],
  ['has opened in place of no running server', { ...STOPPED, keepsStopped: false }, 'leave'],
  ['never took the place of the old one', { cluster: 'as it was' }, 'leave'],
  ['is half written', { cluster: 'incomplete', isRunning: false }, 'leave'],
])('knows what to do with a restored cluster that %s', (_, scene, way) => {
  expect(decideWayOut({ ...USUAL, ...scene })).toBe(way);
});
