import { join } from 'node:path';

import { expect, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { Site } from '../support/site.js';

it('names a damaged page by its table, also in an index, in TOAST, and in another database', async () => {
  const site = await Site.create({ initdb: ['--data-checksums'] });
  await site.sql('CREATE DATABASE "my shop"', 'CREATE DATABASE closed');
  const damage = async (database: string, relation: string) => {
    const file = await site.cluster.value(
      ['CHECKPOINT', `SELECT pg_relation_filepath(${relation})`],
      database,
    );
    flipByte(join(site.cluster.pgdata, file), 8100);
  };
  for (const database of ['my shop', 'closed']) {
    await site.cluster.sql(
      [
        `CREATE TABLE "Notes" (id int PRIMARY KEY, body text);
         INSERT INTO "Notes" SELECT 1, string_agg(md5(n::text), '') FROM generate_series(1, 500) n`,
        'VACUUM FULL "Notes"',
      ],
      database,
    );
  }
  await damage('my shop', `'"Notes_pkey"'`);
  await damage('my shop', `(SELECT reltoastrelid FROM pg_class WHERE relname = 'Notes')`);
  await damage('closed', `'"Notes"'`);
  await site.sql('ALTER DATABASE closed ALLOW_CONNECTIONS false');

  const { pages } = (await site.backUp('full')).damage!;
  expect(pages.map(({ database, table, index }) => [database, table, index])).toEqual([
    ['my shop', 'public."Notes"', undefined],
    ['my shop', 'public."Notes"', 'public."Notes_pkey"'],
    ['closed', undefined, undefined],
  ]);
  expect((await site.run('status')).stdout).toContain(
    'of table public."Notes", of database "my shop"',
  );
});
