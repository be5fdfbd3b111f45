import { existsSync, readFileSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'vitest';

import { PARTIAL_MARKER } from '#engine/own-files';

import { LONG, rewinder, sweep } from '../support/every-call.js';
import { Shop } from '../support/reverts.js';
import { it } from '../support/share.js';
import { Site, createTable, rowsOf } from '../support/site.js';

it('events, which begins its index and adds to it', LONG, async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 3000), createTable('u', 10));
  await site.backUp('full');

  for (const [accident, expected] of [
    ['DELETE FROM t WHERE id > 1000', [{ kind: 'delete', rows: 2000 }]],
    [
      'DROP TABLE u',
      [
        { kind: 'drop-table', table: 'public.u' },
        { kind: 'delete', rows: 2000 },
      ],
    ],
  ] as const) {
    await site.sql(accident);
    await site.archiveWal();
    await site.backUp('archive');
    const rewind = rewinder(site.repository);

    await sweep({ under: site.repository, stride: 3 }, async (doomed) => {
      rewind();
      await doomed(site, 'events').ended;
      // The first look mends the index, and the second rests on it.
      for (const _ of [1, 2]) expect(await site.json('events')).toMatchObject(expected);
    });
    expect(readdirSync(join(site.repository, 'events'))).toContain('0000000000');
  }
});

it('rescue, whose file is whole or absent', LONG, async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 500));
  await site.backUp('full');
  await site.sql('DROP TABLE t');
  const [{ xid }] = await site.json('events');
  const [folder, scratch] = [
    await site.sandbox.directory('out'),
    await site.sandbox.directory('scratch'),
  ];
  const file = join(folder, 't.sql');
  const args = [
    'rescue',
    '-dpostgres',
    '--table=t',
    `--before=${xid}`,
    `--scratch=${scratch}`,
    '-o',
    file,
  ];

  await sweep({ under: folder }, async (doomed) => {
    rmSync(file, { force: true });
    await doomed(site, ...args).ended;
    if (!existsSync(file)) await site.json(...args);
    const script = readFileSync(file, 'utf8');
    expect(script.match(/^\d+\t\w{32}$/gm)).toHaveLength(500);
    expect(script).toMatch(/\nCOMMIT;\n$/);
  });
  expect(readdirSync(scratch), 'each run clears away what the last has left').toEqual([]);
});

it('revert, which brings rows without a key back once', LONG, async () => {
  const site = await Site.create();
  const shop = await Shop.open(site);
  await site.sql('CREATE TABLE t AS SELECT n % 5 AS n FROM generate_series(1, 100) n');
  await site.backUp('full');
  const rows = await shop.rows('t');

  await sweep({ under: site.repository, stride: 4 }, async (doomed) => {
    const xid = await shop.commit('DELETE FROM t WHERE n < 3');
    await doomed(site, ...shop.args(xid, '--yes')).ended;
    await site.cluster.waitUntil(`NOT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory')`);
    await shop.revert(xid);
    expect(await shop.rows('t')).toEqual(rows);
  });
  expect(readdirSync(shop.scratch), 'each run clears away what the last has left').toEqual([]);
});

it(
  'restore --only-database, whose directory never passes for the whole cluster',
  LONG,
  async () => {
    const site = await Site.create({ initdb: [] });
    await site.sql('CREATE DATABASE shop', 'CREATE DATABASE other');
    await site.cluster.sql(createTable('t', 100), 'shop');
    await site.backUp('full');
    const rows = await rowsOf(site.cluster, 't', 'shop');
    const copy = await site.beside();
    const args = ['restore', '-D', copy.pgdata, '--only-database=shop'];
    // The folders and the relations' files, of which there are thousands.
    const except = String.raw`/(base|global)/(?!pg_control)|/pg_(?!wal|rman|hba)[a-z_]+(/[\w/]+)?$`;

    await sweep({ under: copy.pgdata, except, stride: 30 }, async (doomed) => {
      const { code } = await doomed(site, ...args).ended;
      await copy.stop('immediate');
      if (existsSync(join(copy.pgdata, 'global', 'pg_control'))) {
        expect(readdirSync(copy.pgdata)).toContain(PARTIAL_MARKER);
      }
      if (code !== 0) return rmSync(copy.pgdata, { recursive: true, force: true });

      await copy.start();
      expect(await rowsOf(copy, 't', 'shop')).toBe(rows);
    });
  },
);
