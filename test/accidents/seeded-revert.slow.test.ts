import { inject, it } from 'vitest';

import { playRevert, seedsOr } from '../support/seeded-revert/play.js';
import { Site } from '../support/site.js';

const pgBin = inject('parts').debianBin;

it.skipIf(!pgBin).for(seedsOr([7, 101, 115, 123]))(
  'reverts random accidents to what a database without them holds, with the seed %i',
  async (seed) => {
    await playRevert(await Site.create({ pgBin }), seed);
  },
);
