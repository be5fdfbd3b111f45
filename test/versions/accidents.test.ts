import { it } from 'vitest';

import { playAccidents } from '../support/accidents.js';
import { siteOfMajor } from '../support/majors.js';

const SEEDS = Number(process.env.PGMUSTER_SEEDS ?? 1);

const MAJORS = [
  [12, 'on'],
  [13, 'off'],
  [14, 'on'],
  [15, 'pglz'],
  [16, 'off'],
  [18, 'pglz'],
  [19, 'pglz'],
] as const;

it.for(
  MAJORS.flatMap(([major, compression]) =>
    Array.from({ length: SEEDS }, (_, i) => ({ major, compression, seed: 100 * i + major })),
  ),
)(
  'finds and rescues accidents on PostgreSQL $major, with wal_compression = $compression and the seed $seed',
  async ({ major, compression, seed }) => {
    await playAccidents(await siteOfMajor(major, { wal_compression: compression }), seed);
  },
);
