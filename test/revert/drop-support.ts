import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

import type { Cluster } from '../../sandbox/cluster.js';

/** A database's definitions as pg_dump prints them, in a form that does not depend on the order of columns. */
export function definitions(
  cluster: Cluster,
  database: string,
  pgDump = join(cluster.pgBin, 'pg_dump'),
) {
  return execFileSync(pgDump, [...cluster.connectionArgs, '-s', database])
    .toString('latin1')
    .replace(/(?<=^CREATE STATISTICS .* ON ).*(?= FROM)/gm, (list) =>
      list.split(', ').sort().join(),
    )
    .replace(/^\\(un)?restrict .*/gm, '')
    .replace(/(?<=^CREATE (?:UNLOGGED )?TABLE .*\(\n)[^]*?(?=\n\))/gm, (columns) =>
      columns.split(/,?\n/).sort().join('\n'),
    );
}

/** The same with all rows. */
export async function everything(cluster: Cluster, database: string, pgDump?: string) {
  const tables = await cluster.sql(
    `SELECT oid::regclass::text AS name FROM pg_class
     WHERE oid >= 16384 AND relkind IN ('r', 'm') AND relispopulated ORDER BY 1`,
    database,
  );
  await using client = await cluster.connect(database);
  const rows = {};
  for (const { name } of tables) {
    const found = await client.query(
      `SELECT encode(convert_to(to_jsonb(t.*)::text, getdatabaseencoding()), 'escape') AS row FROM ONLY ${String(name)} t ORDER BY 1`,
    );
    rows[name as string] = found.rows.map(({ row }) => row);
  }
  return { dump: definitions(cluster, database, pgDump), rows };
}

export const ROLES = ['CREATE ROLE app', 'CREATE ROLE clerk', 'CREATE ROLE nosy'];

/** A schema with most kinds of object, and tables outside it that lean on it. */
export const SHOP = `
  CREATE SCHEMA shop AUTHORIZATION app;
  GRANT USAGE ON SCHEMA shop TO clerk;
  COMMENT ON SCHEMA shop IS 'the shop';
  CREATE TYPE shop.state AS ENUM ('new', 'paid');
  CREATE DOMAIN shop.price AS numeric(9, 2) NOT NULL CHECK (VALUE >= 0);
  CREATE FUNCTION shop.twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1';
  ALTER FUNCTION shop.twice OWNER TO app;
  REVOKE ALL ON FUNCTION shop.twice FROM PUBLIC;
  GRANT EXECUTE ON FUNCTION shop.twice TO clerk;
  CREATE TABLE countries (code text PRIMARY KEY);
  INSERT INTO countries VALUES ('de'), ('fr');
  CREATE TABLE audit (what text);
  CREATE FUNCTION log_it() RETURNS trigger LANGUAGE plpgsql
    AS $$BEGIN INSERT INTO public.audit VALUES (TG_OP); RETURN NEW; END$$;

  CREATE TABLE shop.customers (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    email text COLLATE "POSIX" NOT NULL UNIQUE CHECK (email LIKE '%@%'),
    country text REFERENCES countries ON DELETE CASCADE,
    notes text DEFAULT E'none\\\\',
    size int GENERATED ALWAYS AS (length(email)) STORED) WITH (fillfactor = 70);
  INSERT INTO shop.customers (email, country, notes)
    SELECT i || '@x', CASE WHEN i <= 3 THEN 'fr' ELSE 'de' END, CASE i WHEN 1 THEN (SELECT string_agg(md5(j::text), E'\\t\\n') FROM generate_series(1, 900) j) END
    FROM generate_series(1, 20) i;
  ALTER TABLE shop.customers OWNER TO app, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY,
    REPLICA IDENTITY USING INDEX customers_email_key, ALTER email SET STATISTICS 50, ALTER email SET STORAGE MAIN;
  CREATE POLICY own ON shop.customers TO clerk USING (email = current_user COLLATE "C");
  GRANT SELECT ON shop.customers TO clerk;
  GRANT UPDATE (email) ON shop.customers TO clerk;
  COMMENT ON COLUMN shop.customers.email IS 'where to write';
  COMMENT ON CONSTRAINT customers_email_check ON shop.customers IS 'roughly';
  CREATE STATISTICS shop.spread ON email, country FROM shop.customers;
  CREATE TRIGGER logged AFTER INSERT OR UPDATE OR DELETE ON shop.customers FOR EACH ROW EXECUTE FUNCTION log_it();
  ALTER TABLE shop.customers ENABLE ALWAYS TRIGGER logged;

  CREATE TABLE shop.orders (id serial, year int, customer bigint REFERENCES shop.customers ON DELETE CASCADE,
    state shop.state DEFAULT 'new', total shop.price, PRIMARY KEY (id, year)) PARTITION BY LIST (year);
  CREATE TABLE shop.orders_25 PARTITION OF shop.orders FOR VALUES IN (25);
  CREATE TABLE shop.a_26 PARTITION OF shop.orders FOR VALUES IN (26);
  CREATE INDEX ON shop.orders (shop.twice(id));
  CREATE INDEX ON shop.orders (state);
  INSERT INTO shop.orders (year, customer, state, total)
    SELECT 25 + i % 2, 1 + i % 20, CASE WHEN i % 3 = 0 THEN 'paid'::shop.state ELSE 'new' END, i FROM generate_series(1, 40) i;
  CREATE TRIGGER logged AFTER INSERT OR UPDATE ON shop.orders FOR EACH ROW EXECUTE FUNCTION log_it();

  CREATE TABLE reviews (id int PRIMARY KEY CHECK (shop.twice(id) > 0), customer bigint REFERENCES shop.customers,
    state shop.state NOT NULL DEFAULT 'new', ticket int DEFAULT nextval('shop.orders_id_seq'));
  INSERT INTO reviews VALUES (1, 10, 'paid', 1), (2, 11, 'new', 2);
  CREATE VIEW mails AS SELECT id, email, country FROM shop.customers GROUP BY id;
  GRANT SELECT ON mails TO clerk;
  CREATE MATERIALIZED VIEW shop.totals AS SELECT state, sum(total) FROM shop.orders GROUP BY 1;
  CREATE UNIQUE INDEX ON shop.totals (state);
  ALTER DEFAULT PRIVILEGES IN SCHEMA shop GRANT SELECT ON TABLES TO clerk;
  ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO nosy;
  ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO nosy;
  ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO nosy;
  ALTER DEFAULT PRIVILEGES GRANT ALL ON TYPES TO nosy;
  ALTER DEFAULT PRIVILEGES REVOKE ALL ON FUNCTIONS FROM PUBLIC;`;
