import { expect, it } from 'vitest';

import { MIB } from '#common/units';

import { spoolRoom } from './spool-room.js';

it.each([
  // Free MiB, waiting segments, a segment's MiB, and then the outcome.
  [10_000, 0, 16, 8, false],
  [10_000, 0, 1, 32, false],
  [10_000, 0, 1024, 2, false],
  [320, 0, 16, 8, false],
  [192, 8, 16, 8, false],
  [128, 0, 16, 2, true],
  [96, 2, 16, 2, true],
  [80, 0, 16, 0, true],
  [63, 8, 16, 0, true],
  [5000, 0, 1024, 0, true],
])(
  'with %i MiB free and %i segments of %i MiB waiting, allows %i',
  (free, waiting, size, ahead, isShort) => {
    expect(spoolRoom(free * MIB, waiting, size * MIB)).toEqual({ ahead, isShort });
  },
);
