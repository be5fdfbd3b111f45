import { expect, it } from 'vitest';

import { MINUTE } from '#common/units';

import { judgeKeptRoom } from './kept-room.js';

it.each([
  [[0.5], 60, 'keep', undefined],
  [[0.15], 60, 'keep', undefined],
  [[0.149], 0, 'warn', 0.149],
  [[0.1], 60, 'warn', 0.1],
  [[0], 0, 'warn', 0],
  [[0.099], 9, 'warn', 0.099],
  [[0.099], 10, 'give up', 0.099],
  [[0.9, 0.12, 0.05], 10, 'give up', 0.05],
  // A file system may report no size at all.
  [[NaN], 60, 'keep', undefined],
])(
  'with the shares %j free, after a warning of %i minutes: %s',
  (shares, minutes, action, freeShare) => {
    const volumes = shares.map((share) => ({ path: '/data', freeShare: share }));
    expect(judgeKeptRoom(volumes, minutes * MINUTE)).toEqual({
      action,
      volume: freeShare === undefined ? undefined : { path: '/data', freeShare },
    });
  },
);
