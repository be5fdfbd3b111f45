import { readFileSync } from 'node:fs';

import { describe, expect, inject, it } from 'vitest';

import { Site } from '../support/site.js';
import {
  APP,
  ROLES,
  rescueWithPgDump,
  rescueWithoutPgDump,
  sceneIn,
} from '../support/whole-rescues.js';

const { debianBin } = inject('parts');

describe.skipIf(!debianBin)('a rescue', { timeout: 240_000 }, () => {
  it('brings a dropped schema back as pg_dump saw it, by its script or by its file', async () => {
    const site = await Site.create({ pgBin: debianBin });
    await rescueWithPgDump(site);
  });

  it('fits tables into what has survived them, and names what no longer fits', async () => {
    const site = await Site.create({ pgBin: debianBin });
    await site.sql(ROLES);
    const shop = await sceneIn(site, 'shop');
    await shop.sql(APP);
    await site.backUp('full');
    const whole = shop.definitions();

    // A partition goes back into its table, also after a move by hand.
    let before = await shop.accident('DROP TABLE app.early');
    let result = await shop.rescue('--table', 'early', ...before, '--into', 'saved');
    await shop.sql('ALTER TABLE saved.early SET SCHEMA app');
    shop.finish(result);
    expect(shop.definitions()).toBe(whole);

    // A table takes the place of one that still stands, but only once that is dropped.
    const rows = await shop.rows('app.orders');
    before = await shop.accident(`UPDATE app.orders SET n = 9; SELECT lo_put(70001, 0, 'x')`);
    await shop.sql(`SELECT setval('app.numbers', 500), setval('app.orders_id_seq', 600)`);
    {
      // The rescue does not wait for whoever holds the table.
      await using holder = await site.cluster.connect('shop');
      await holder.query('BEGIN; LOCK app.orders');
      result = await shop.rescue('--table', 'orders', ...before, '--into', 'saved');
    }
    expect(result).toMatchObject({
      sharedSequences: ['app.numbers', 'app.orders_id_seq'],
      leftOut: ['the old contents of 1 large object(s) that have changed since: 70001'],
      next: expect.stringContaining('still has app.orders'),
    });
    expect(shop.shell(result.script.command)).toMatchObject({
      status: 3,
      stderr: expect.stringContaining('another table has that name'),
    });
    await shop.sql('DROP TABLE app.orders CASCADE');
    shop.finish(result);
    expect([shop.definitions(), await shop.rows('app.orders')]).toEqual([whole, rows]);
    expect(await shop.sql(`INSERT INTO app.orders (tenant) VALUES ('x') RETURNING id, no`)).toEqual(
      [{ id: 601, no: '501' }],
    );

    // A sequence is renamed, a type changes, a parent row goes, and a role too.
    before = await shop.accident('DROP TABLE app.orders CASCADE');
    await shop.sql(
      `ALTER SEQUENCE app.numbers RENAME TO tickets; ALTER TYPE app.mood RENAME VALUE 'sad' TO 'blue';
       DELETE FROM late; DELETE FROM customers WHERE id = 2; ALTER ROLE reader RENAME TO gone`,
    );
    result = await shop.rescue('--table', 'orders', ...before, '--into', 'saved');
    expect(result.sharedSequences).toEqual(['app.tickets']);
    expect(result.leftOut).toEqual([expect.stringContaining('the old one stays saved.mood')]);
    const { status, stderr } = shop.shell(result.script.command);
    expect(status).toBe(3);
    expect(stderr).toContain('left out policy own_rows on table app.orders');
    expect(stderr).toContain('left out the proof that the old rows meet constraint fk_customer');
    await expect(
      shop.sql(`INSERT INTO app.orders (tenant, customer) VALUES ('x', 9)`),
    ).rejects.toThrow('fk_customer');

    await shop.sql('ALTER ROLE gone RENAME TO reader; INSERT INTO customers VALUES (2)');
    shop.finish(result);
    expect(await shop.value('SET ROLE reader', 'SELECT mood FROM app.orders')).toBe('sad');
    expect(await shop.value('SELECT bool_and(convalidated) FROM pg_constraint')).toBe('true');
  });

  it('brings back the schema public, with an extension that was in it', async () => {
    const site = await Site.create({ pgBin: debianBin });
    const shop = await sceneIn(site, 'shop');
    await shop.sql(
      `CREATE ROLE app; CREATE EXTENSION citext; CREATE TABLE users (mail citext UNIQUE); INSERT INTO users VALUES ('A');
       CREATE POLICY narrow ON users AS RESTRICTIVE TO app USING (mail <> '')`,
    );
    await site.backUp('full');
    const before = await shop.accident('DROP SCHEMA public CASCADE; DROP ROLE app');
    const result = await shop.rescue('--schema', 'public', ...before, '--into', 'saved');
    expect(result.leftOut).toEqual([]);

    // Without its restrictive policy, the table does not go into place.
    expect(shop.shell(result.script.command).stderr).toContain('ERROR:  policy narrow');
    expect(await shop.value(`SELECT to_regclass('public.users') IS NULL`)).toBe('true');
    await shop.sql('CREATE ROLE app');
    shop.finish(result);
    expect(await shop.value(`SELECT mail FROM users WHERE mail = 'a'`)).toBe('A');
    expect(await shop.value(`SELECT has_schema_privilege('app', 'public', 'USAGE')`)).toBe('true');
  });

  it.for([
    ['with', debianBin],
    ['without', undefined],
  ])(
    "keeps the bytes of rows and definitions in the database's encoding, %s pg_dump",
    async ([, pgBin]) => {
      const site = await Site.create({ pgBin, initdb: [] });
      const scenes = [];
      // Unicode takes the first two for one, has nothing for the third, and UTF-8 refuses the fourth.
      for (const [encoding, one, other] of [
        ['EUC_JP', String.raw`\xad\xf0`, String.raw`\xa2\xe2`],
        ['WIN1252', String.raw`\x81`, String.raw`\xe9`],
        ['SQL_ASCII', String.raw`\xff`, String.raw`\xc3\xa9`],
      ]) {
        const scene = await sceneIn(
          site,
          encoding.toLowerCase(),
          `TEMPLATE template0 LOCALE 'C' ENCODING ${encoding}`,
        );
        await scene.sql(`DO $$BEGIN EXECUTE format('CREATE TYPE sign AS ENUM (%1$L, %2$L);
        CREATE TABLE t (v text DEFAULT %1$L, "é" sign, CHECK (v IN (%1$L, %2$L)));
        INSERT INTO t VALUES (%1$L, %2$L), (%2$L, %1$L)', E'${one}', E'${other}'); END$$`);
        scenes.push(scene);
      }
      await site.backUp('full');

      for (const scene of scenes) {
        const bytes = () =>
          scene.value(
            'BEGIN; INSERT INTO t DEFAULT VALUES',
            `SELECT string_agg(encode(convert_to(t::text, getdatabaseencoding()), 'hex'), ' ') FROM t`,
          );
        const wanted = await bytes();
        const drop = 'DROP TABLE t; DROP TYPE sign';
        const rescue = ['--table', 't', ...(await scene.accident(drop))];
        scene.finish(await scene.rescue(...rescue, '--into', 'saved'));
        expect(await bytes(), scene.database).toBe(wanted);

        if (scene !== scenes[0]) continue;
        const file = site.sandbox.path('main', 't.sql');
        await scene.sql(drop);
        await scene.rescue(...rescue, '-o', file);
        expect(readFileSync(file).includes(Buffer.from('adf0', 'hex'))).toBe(true);
        expect(scene.shell(`psql -X -d ${scene.database} -f ${file}`).stderr).toBe('');
        expect(await bytes()).toBe(wanted);
      }
    },
  );

  it('names all that is left out without pg_dump, and leaves the tables closed', async () => {
    await rescueWithoutPgDump(await Site.create({ initdb: [] }));
  });
});
