import { expect, inject, it } from 'vitest';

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

it.for([12, 19])('finds a delete that spans a backup of PostgreSQL %i', async (major) => {
  const site = await siteOfMajor(major);
  await site.sql('CREATE TABLE t AS SELECT generate_series(1, 5000) AS n');
  await site.backUp('full');
  await site.sql(`BEGIN; DELETE FROM t WHERE n <= 4000; PREPARE TRANSACTION 'long'`);
  await site.archiveWal();
  await site.backUp('full');
  const since = await site.cluster.now();
  await site.sql(`COMMIT PREPARED 'long'`);

  expect(await site.json('events', '--since', since)).toMatchObject([
    { kind: 'delete', rows: 4000 },
  ]);
});
