import { inject, it } from 'vitest';

import { siteOfMajor } from '../support/majors.js';
import { rescueWithPgDump, rescueWithoutPgDump } from '../support/whole-rescues.js';

const lacksClients = !inject('parts').debianBin;

it.skipIf(lacksClients)(
  'rescues a whole schema of PostgreSQL 12 with a newer pg_dump',
  async () => {
    await rescueWithPgDump(await siteOfMajor(12));
  },
);

it.skipIf(lacksClients)('rescues a schema of PostgreSQL 19, and names the rest', async () => {
  await rescueWithoutPgDump(await siteOfMajor(19));
});
