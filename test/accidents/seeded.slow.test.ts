import { inject, it } from 'vitest';

import { playAccidents } from '../support/accidents.js';
import { Site } from '../support/site.js';

const pgBin = inject('parts').debianBin;

it.skipIf(!pgBin).for([
  ['lz4', 2],
  ['zstd', 3],
] as const)(
  'finds and rescues random accidents with wal_compression = %s',
  async ([wal_compression, seed]) => {
    await playAccidents(
      await Site.create({ pgBin, initdb: ['--data-checksums'], settings: { wal_compression } }),
      seed,
    );
  },
);
