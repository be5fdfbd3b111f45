import { readFileSync } from 'node:fs';

import { expect } from 'vitest';

import type { Site } from './site.js';

/** One database of a site, in which accidents happen and are taken back. */
export class Shop {
  private constructor(
    readonly site: Site,
    readonly database: string,
    readonly scratch: string,
  ) {}

  static async open(site: Site, database = 'postgres') {
    return new Shop(site, database, await site.sandbox.directory(`scratch-${database}`));
  }

  sql(...statements: string[]) {
    return this.site.cluster.sql(statements, this.database);
  }

  value(query: string) {
    return this.site.cluster.value(query, this.database);
  }

  /** Runs statements in one transaction, and returns its id. */
  async commit(statements: string) {
    await using client = await this.site.cluster.connect(this.database);
    await client.query(`BEGIN; ${statements}`);
    const { rows } = await client.query('SELECT txid_current() AS xid');
    await client.query('COMMIT');
    return rows[0].xid as string;
  }

  args(xid: string | number, ...more: string[]) {
    return ['revert', '-d', this.database, '--scratch', this.scratch, '--xid', `${xid}`, ...more];
  }

  revert(xid: string | number, ...more: string[]) {
    return this.site.json(...this.args(xid, '--yes', ...more));
  }

  async refuses(xid: string | number, message: RegExp, ...more: string[]) {
    const { code, stdout } = await this.site.run(...this.args(xid, '--yes', '--json', ...more));
    expect({ exit: code, ...JSON.parse(stdout) }).toMatchObject({
      exit: 21,
      code: 'REVERT_REFUSED',
      message: expect.stringMatching(message),
    });
  }

  /** A digest of each table's rows, byte for byte. */
  async rows(...tables: string[]) {
    const digests: Record<string, string> = {};
    for (const table of tables) {
      digests[table] = await this.value(
        `SELECT count(*) || ' ' || coalesce(md5(string_agg(md5(t::text), '' ORDER BY md5(t::text))), '') FROM ${table} t`,
      );
    }
    return digests;
  }

  /** The accident must change the tables, and its revert must give them back exactly. */
  async expectUndone(tables: string[], accident: string) {
    const before = await this.rows(...tables);
    const xid = await this.commit(accident);
    expect(await this.rows(...tables), accident).not.toEqual(before);
    const summary = await this.revert(xid);
    expect(await this.rows(...tables), accident).toEqual(before);
    return { ...summary, accident: xid };
  }
}

export function conflictsIn({ conflictsFile }: { conflictsFile: string }) {
  return readFileSync(conflictsFile, 'utf8')
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
}

/** Tables on which a plain copying back fails, each harmed in its own way by one transaction. */
export async function playAwkwardTables(site: Site) {
  const shop = await Shop.open(site);
  await shop.sql(
    `CREATE TABLE keyless (n int, spot point, doc json);
     INSERT INTO keyless SELECT n % 3, '(1,2)', '{"a": 1}' FROM generate_series(1, 12) n;
     CREATE TABLE empty (); INSERT INTO empty SELECT FROM generate_series(1, 3);
     CREATE TABLE shifted (id int PRIMARY KEY CHECK (id < 100), note text);
     INSERT INTO shifted SELECT n, 'n' || n FROM generate_series(2, 40) n;
     CREATE TABLE seats (id int PRIMARY KEY, seat int NOT NULL UNIQUE, mail text NOT NULL CHECK (mail LIKE '%@%'), badge uuid UNIQUE);
     CREATE UNIQUE INDEX ON seats (lower(mail)) WHERE id > 0;
     INSERT INTO seats SELECT n, n, n || '@x', md5(n::text)::uuid FROM generate_series(1, 5) n;
     CREATE TABLE ranks (id int PRIMARY KEY, rank int UNIQUE DEFERRABLE, during int4range, EXCLUDE USING gist (during WITH &&));
     INSERT INTO ranks SELECT n, n, int4range(n, n + 1) FROM generate_series(1, 6) n;
     CREATE TABLE parts (id int, kind int, note text, PRIMARY KEY (id, kind)) PARTITION BY LIST (kind);
     CREATE TABLE parts_1 PARTITION OF parts FOR VALUES IN (1);
     CREATE TABLE parts_2 (note text, gone int, kind int NOT NULL, id int NOT NULL); ALTER TABLE parts_2 DROP gone;
     ALTER TABLE parts ATTACH PARTITION parts_2 FOR VALUES IN (2); CREATE UNIQUE INDEX ON parts_2 (note);
     INSERT INTO parts SELECT n, 1 + n % 2, 'p' || n FROM generate_series(1, 10) n;
     CREATE TABLE "Odd ""One""; --" (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, "it's" numeric, twice numeric GENERATED ALWAYS AS ("it's" * 2) STORED UNIQUE, big text, at timestamptz, pad char(5), bits bit(3), f float8);
     INSERT INTO "Odd ""One""; --" ("it's", big, at, pad, bits, f)
       SELECT n, (SELECT string_agg(md5(n || '.' || k), E'\\t\\\\N\\n') FROM generate_series(1, 400) k), now(), 'a', '101', n / 7.0::float8 FROM generate_series(1, 6) n;
     ALTER TABLE "Odd ""One""; --" ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
     CREATE TABLE reloaded (id serial PRIMARY KEY, note text); INSERT INTO reloaded (note) SELECT 'r' || n FROM generate_series(1, 20) n;
     CREATE TABLE tree (id int PRIMARY KEY, parent int REFERENCES tree ON DELETE CASCADE);
     INSERT INTO tree SELECT n, nullif(n / 2, 0) FROM generate_series(1, 30) n;
     CREATE TABLE heir (extra int) INHERITS (shifted); INSERT INTO heir VALUES (50, 'h', 1);
     ALTER DATABASE postgres SET timezone = 'Asia/Tokyo'`,
  );
  await site.backUp('full');
  await shop.sql(`ALTER DATABASE postgres SET datestyle = 'German'`);

  const odd = '"Odd ""One""; --"';
  const tables = [
    'keyless',
    'empty',
    'shifted',
    'seats',
    'ranks',
    'parts',
    odd,
    'reloaded',
    'tree',
    'heir',
  ];
  const before = await shop.rows(...tables);
  const summary = await shop.expectUndone(
    tables,
    `DELETE FROM keyless WHERE ctid IN (SELECT ctid FROM keyless WHERE n = 0 LIMIT 2); UPDATE keyless SET n = 2 WHERE n = 1;
     INSERT INTO keyless VALUES (0, '(1,2)', '{"a":1}'); DELETE FROM empty;
     UPDATE shifted SET id = id - 1;
     UPDATE seats SET seat = 0, mail = '@', badge = NULL WHERE id = 1; UPDATE seats SET seat = 1, mail = '1@X', badge = md5('1')::uuid WHERE id = 2;
     UPDATE seats SET seat = 2, mail = '2@x', badge = md5('2')::uuid WHERE id = 1;
     UPDATE ranks SET rank = 7 - rank; DELETE FROM ranks WHERE id = 2;
     UPDATE parts SET kind = 3 - kind WHERE id < 6; UPDATE parts SET note = note || '!' WHERE id > 3;
     SAVEPOINT s; DELETE FROM parts; ROLLBACK TO s; SAVEPOINT t; INSERT INTO parts VALUES (20, 1), (21, 2); RELEASE t;
     INSERT INTO parts VALUES (20, 1, 'again') ON CONFLICT (id, kind) DO UPDATE SET note = 'again';
     DELETE FROM ${odd} WHERE id < 3; UPDATE ${odd} SET id = DEFAULT WHERE id = 3; UPDATE ${odd} SET "it's" = "it's" + 10.00, big = 'x' || big WHERE id = 4;
     TRUNCATE reloaded RESTART IDENTITY; INSERT INTO reloaded (note) VALUES ('r1'), ('new');
     DELETE FROM tree WHERE id = 2`,
  );
  expect(summary.tables).toContainEqual(
    expect.objectContaining({ table: 'public.reloaded', inserted: 18, updated: 1, unchanged: 1 }),
  );
  expect(Number(await shop.value(`SELECT nextval('reloaded_id_seq')`))).toBeGreaterThan(20);

  expect(await shop.revert(summary.accident)).toMatchObject({ outcome: 'unchanged', tables: [] });
  expect(await shop.rows(...tables)).toEqual(before);
  await shop.revert(summary.xid);
  expect(await shop.value('SELECT count(*) FROM reloaded')).toBe('2');
  await shop.revert(summary.accident);
  expect(await shop.rows(...tables)).toEqual(before);
}
