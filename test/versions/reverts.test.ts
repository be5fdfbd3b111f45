import { it } from 'vitest';

import { siteOfMajor } from '../support/majors.js';
import { playAwkwardTables } from '../support/reverts.js';

it.for([12, 14, 17, 19])('reverts awkward tables on PostgreSQL %i', async (major) => {
  await playAwkwardTables(await siteOfMajor(major));
});
