import { describe, expect, it } from 'vitest';

import { generationAt } from './generations.js';

const UPGRADED = [{ generation: 2, at: 100 }];
const TAKEN_BACK = [...UPGRADED, { generation: 1, at: 300 }];
const AGAIN = [...TAKEN_BACK, { generation: 3, at: 500 }];
const running = (generation) => ({ generation, isRunning: true });
const stopped = (generation) => ({ generation, isRunning: false });

describe('the generation of a moment', () => {
  it.each([
    ['before the upgrade', UPGRADED, [90, 200], 50, undefined, 1],
    ['while both were down', UPGRADED, [90, 200], 95, undefined, 1],
    ['after the upgrade', UPGRADED, [90, 200], 150, undefined, 2],
    ['beyond all WAL', UPGRADED, [90, 200], 250, undefined, 2],
    ['the latest', UPGRADED, [90, 200], undefined, undefined, 2],
    ['the latest, of a generation with nothing yet', UPGRADED, [90, 0], undefined, undefined, 2],
    ['the latest, beside the stopped old cluster', UPGRADED, [90, 200], undefined, stopped(1), 2],
    ['a past one, beside the running new cluster', UPGRADED, [90, 200], 50, running(2), 1],
    ['after an old cluster was only looked at', UPGRADED, [150, 200], 140, undefined, 2],
    ['the latest, after that', UPGRADED, [150, 200], undefined, undefined, 2],
    [
      'the latest, when the old one has written last',
      UPGRADED,
      [250, 200],
      undefined,
      undefined,
      [2, 1],
    ],
    ['a time that only the old one has', UPGRADED, [250, 200], 220, undefined, [2, 1]],
    ['a time that the new one has too', UPGRADED, [250, 200], 190, running(1), 2],
    ['a dispute, on the old cluster', UPGRADED, [250, 200], undefined, stopped(1), 1],
    ['a dispute, on the new cluster', UPGRADED, [250, 200], undefined, running(2), 2],
    ['the old one runs, and has yet to archive', UPGRADED, [90, 200], undefined, running(1), 1],
    ['in an upgrade that was taken back', TAKEN_BACK, [400, 200], 150, undefined, 2],
    ['between taking it back and the next backup', TAKEN_BACK, [400, 200], 250, undefined, 1],
    ['the latest, after taking it back', TAKEN_BACK, [400, 200], undefined, undefined, 1],
    ['before the second attempt', AGAIN, [490, 200, 600], 495, undefined, 1],
    ['after the second attempt', AGAIN, [490, 200, 600], 550, undefined, 3],
  ])('%s', (_, turns, until, time, local, expected) => {
    const activeUntil = new Map(until.map((at, i) => [i + 1, at]));
    expect(generationAt({ turns, activeUntil, local }, time)).toEqual(
      Array.isArray(expected) ? { disputed: expected } : { generation: expected },
    );
  });
});
