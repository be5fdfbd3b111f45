import { it } from 'vitest';

import { siteOfMajor } from '../support/majors.js';
import { playRevert, seedsOr } from '../support/seeded-revert/play.js';

it.for(
  [12, 19].flatMap((major) => seedsOr([major === 12 ? 101 : 107]).map((seed) => ({ major, seed }))),
)('reverts random accidents on PostgreSQL $major, with the seed $seed', async ({ major, seed }) => {
  await playRevert(await siteOfMajor(major), seed);
});
