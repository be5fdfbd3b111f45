import { it } from 'vitest';

import { playAccidents } from '../support/accidents.js';
import { Site } from '../support/site.js';

it('finds each random accident with its exact count and nothing else, and rescues the rows from before', async () => {
  await playAccidents(await Site.create({ initdb: [], env: { PGMUSTER_JOBS: '2' } }), 1);
});
