import { closeSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { flipByte, frozen, thaw, tripwire } from '../support/faults.js';
import { Site, createTable, rowsOf } from '../support/site.js';

const PAGE = 8192;

function overwrite(path: string, offset: number, bytes: Buffer) {
  const fd = openSync(path, 'r+');
  writeSync(fd, bytes, 0, bytes.length, offset);
  closeSync(fd);
}

it('names bad pages, stores them as they are, and keeps the last clean chain', async () => {
  const site = await Site.create({ initdb: ['--data-checksums'] });
  await site.sql(createTable('t', 2000), 'VACUUM FREEZE t');
  const keep = '--keep-data-generations=1';
  const clean = await site.backUp('full', keep);
  const expected = await rowsOf(site.cluster, 't');
  expect(clean.damage).toBe(null);

  const file = await site.cluster.value(`SELECT pg_relation_filepath('t')`);
  const path = join(site.cluster.pgdata, file);
  flipByte(path, 2 * PAGE + 5000);
  // A header of zeros passes for a new page, and a wild LSN for a page that is being written.
  overwrite(path, 4 * PAGE, Buffer.alloc(512));
  overwrite(path, 7 * PAGE, Buffer.alloc(4, 0x7f));
  const damage = {
    count: 3,
    pages: [2, 4, 7].map((block) => ({ file, block, database: 'postgres', table: 'public.t' })),
  };

  const { code, stderr } = await site.run('backup', '-b', 'full', keep);
  expect([code, stderr]).toEqual([
    0,
    expect.stringContaining(
      `WARNING: invalid page checksum in file "${file}", block 2, of table public.t, of database "postgres"`,
    ),
  ]);
  const validation = await site.run('validate', '--json');
  expect(validation.stderr).toContain('block 4, of table public.t');
  const [damaged] = JSON.parse(validation.stdout);
  expect((await site.run('show')).stderr).toContain(`"${file}", block 7, of table public.t`);
  const asStored = await site.restoreFiles('--from-backup', damaged.id);
  expect(readFileSync(join(asStored.pgdata, file)).equals(readFileSync(path))).toBe(true);

  for (const mode of ['incremental', 'full', 'archive']) {
    expect((await site.backUp(mode, keep)).damage).toEqual(mode === 'archive' ? null : damage);
  }
  expect(await site.statuses()).toEqual(['OK', 'DELETED', 'DELETED', 'OK', 'OK']);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(expected);
});

it('raises no alarm for pages that are being written, nor for one that is torn during the backup', async () => {
  const site = await Site.create({
    initdb: ['--data-checksums'],
    settings: { shared_buffers: '1MB' },
  });
  await site.sql(createTable('t', 30_000), createTable('torn', 100));

  // With so few buffers, every update pushes pages out to the files.
  let writing = true;
  const load = (async () => {
    while (writing) await site.sql(`UPDATE t SET note = md5(note) WHERE id % 50 = 7`);
  })();
  for (const mode of ['full', 'incremental']) {
    expect((await site.backUp(mode, '--jobs=2')).damage).toBe(null);
  }
  writing = false;
  await load;

  const backup = await frozen(
    site.start(['backup', '-b', 'full', '--json'], tripwire('SIGSTOP', 'storeSlices')),
  );
  await site.sql(`UPDATE torn SET note = 'new' WHERE id = 1`, 'CHECKPOINT');
  const expected = await rowsOf(site.cluster, 'torn');
  overwrite(
    join(site.cluster.pgdata, await site.cluster.value(`SELECT pg_relation_filepath('torn')`)),
    PAGE / 2,
    Buffer.alloc(PAGE / 2, 1),
  );

  expect(JSON.parse((await thaw(backup)).stdout).damage).toBe(null);
  expect(await rowsOf(await site.restoreCopy(), 'torn')).toBe(expected);
});
