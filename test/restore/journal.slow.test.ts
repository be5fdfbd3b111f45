import { readdirSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

it('names a damaged journal until a later backup shows where the cluster is', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.restoreInPlace();
  await site.archiveWal();

  const catalog = join(site.repository, 'catalog');
  const journals = () => readdirSync(catalog).filter((name) => name.startsWith('journal.'));
  flipByte(join(catalog, journals().at(-1)!));

  const plan = async () =>
    (await site.run('restore', '--check', '-D', (await site.beside()).pgdata)).stderr;
  expect(await plan()).toContain('journal is damaged');
  expect(await site.refuses(['validate'], 'CORRUPT_DATA', 22)).toContain('Take a backup');
  expect(await site.refuses(['validate'], 'CORRUPT_DATA', 22)).toContain('journal is damaged');
  expect(await plan()).toContain('journal is damaged');

  await site.sql(insertRows('t', 11, 20));
  await site.json('backup', '-b', 'full');
  await site.json('validate');
  expect(await plan()).not.toContain('journal');
  expect(journals().filter((name) => !name.endsWith('.json'))).toEqual([]);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
});
