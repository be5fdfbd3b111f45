import pg from 'pg';

import type { Dice } from './dice.js';
import { databasesOf, namesOf } from './rows.js';
import type { Stage } from './stage.js';

const TABLES = ['a', 'b', 'c'];

/** Tables come and go, so a change may find its object missing, taken or still in use. */
const HARMLESS = /^(42P01|42P07|42P04|42704|42710|3D000|55000|55006|58P01|58P02)$/;

function insert(table: string, from: number, count: number): string {
  return `INSERT INTO ${table} SELECT n, repeat(md5(n || '/${count}'), 1 + n % 3)
          FROM generate_series(${from}, ${from + count}) AS n ON CONFLICT DO NOTHING`;
}

function create(table: string, count: number, kind = ''): string[] {
  return [`CREATE ${kind} TABLE ${table} (id int PRIMARY KEY, note text)`, insert(table, 1, count)];
}

const TABLE_CHANGES: ReadonlyArray<(table: string, n: number, tablespace: string) => string[]> = [
  (t, n) => [insert(t, n, 1500)],
  (t, n) => [insert(t, 3 * n, 20)],
  (t, n) => [`UPDATE ${t} SET note = md5(note) WHERE id % 211 = ${n % 211}`],
  (t, n) => [`UPDATE ${t} SET note = repeat(md5(note), 9000) WHERE id = ${n % 50}`],
  (t, n) => [`DELETE FROM ${t} WHERE id % 97 = ${n % 97}`],
  (t, n) => [`DELETE FROM ${t} WHERE id > ${n}`, `VACUUM ${t}`],
  (t, n) => ['BEGIN', insert(t, -n - 500, 499), 'ROLLBACK'],
  (t) => [`VACUUM ${t}`],
  (t) => [`VACUUM FREEZE ${t}`],
  (t) => [`VACUUM FULL ${t}`],
  (t) => [`CLUSTER ${t} USING ${t}_pkey`],
  (t) => [`REINDEX TABLE ${t}`],
  (t, n) => [`ALTER TABLE ${t} ALTER id TYPE ${n % 2 ? 'int' : 'bigint'}`],
  (t, n) => [`TRUNCATE ${t}`, insert(t, 1, n)],
  (t, n) => [`DROP TABLE IF EXISTS ${t}`, ...create(t, n)],
  (t, n) => [`DROP TABLE IF EXISTS ${t}`, ...create(t, n, 'UNLOGGED')],
  (t, n) => [`ALTER TABLE ${t} SET ${n % 4 ? 'LOGGED' : 'UNLOGGED'}`],
  (t, _, tablespace) => [`ALTER TABLE ${t} SET TABLESPACE ${tablespace}`],
  () => ['CHECKPOINT'],
];

/** The one writer of a life's cluster. */
export class Workload {
  private serial = 0;

  constructor(private readonly stage: Stage) {}

  async setUp(): Promise<void> {
    const { sandbox, traits } = this.stage;
    const location =
      traits.tablespaces === 'inside' ? '' : await sandbox.directory('hosts/a/fixed');
    await this.stage.cluster.sql([
      `CREATE TABLESPACE fixed LOCATION '${location}'`,
      'CREATE SCHEMA ledger',
      'CREATE EXTENSION amcheck SCHEMA ledger',
      'CREATE TABLE ledger.beat AS SELECT 0 AS n',
      'CREATE TABLE ledger.commits (id int, filler text)',
      'CREATE TABLE ledger.marks (one text, again text)',
      ...[...TABLES, 'slow', 'wide'].flatMap((table) => create(table, 4000)),
      'ALTER TABLE c SET TABLESPACE fixed',
    ]);
  }

  async change(dice: Dice): Promise<void> {
    const change = dice.weighted<() => Promise<void>>([
      [24, () => this.table(dice)],
      [3, () => this.scatter(dice)],
      [2, () => this.prepared(dice)],
      [2, () => this.database(dice)],
      [2, () => this.tablespace(dice)],
    ]);
    await change().catch((error: unknown) => {
      if (!(error instanceof pg.DatabaseError && HARMLESS.test(error.code ?? ''))) throw error;
    });
  }

  /** Removes what pg_upgrade refuses, and keeps the rows. */
  async clearForUpgrade(): Promise<void> {
    const { cluster } = this.stage;
    const end = async (query: string, statement: string): Promise<void> => {
      for (const name of await namesOf(cluster, query)) {
        await this.execute([statement.replace('?', name)]);
      }
    };
    await end('SELECT gid FROM pg_prepared_xacts', `COMMIT PREPARED '?'`);
    await end('SELECT datname FROM pg_database WHERE datconnlimit = -2', 'DROP DATABASE ?');

    // It cannot take tablespaces that lie inside the data directory.
    const spaces = (await this.tablespaces()).filter((name) => name !== 'pg_default');
    const moved = await namesOf(
      cluster,
      'SELECT datname FROM pg_database WHERE dattablespace <> 1663',
    );
    for (const database of await databasesOf(cluster)) {
      const [own] = await namesOf(
        cluster,
        `SELECT spcname FROM pg_tablespace t, pg_database d WHERE t.oid = dattablespace AND datname = '${database}'`,
      );
      const others = ['pg_default', ...spaces].filter((name) => name !== own);
      await this.execute(
        [
          ...others.map((name) => `ALTER TABLE ALL IN TABLESPACE ${name} SET TABLESPACE ${own}`),
          // Some of Debian's builds write this option, which no other build knows.
          `UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text LIKE '{pg_attver=%'`,
        ],
        database,
      );
    }
    for (const name of moved) {
      await this.execute([`ALTER DATABASE ${name} SET TABLESPACE pg_default`]);
    }
    for (const name of spaces) await this.execute([`DROP TABLESPACE ${name}`]);
  }

  /** Makes the tablespace again that `clearForUpgrade` has removed. */
  resumeAfterUpgrade(): Promise<void> {
    return this.execute([
      `CREATE TABLESPACE fixed LOCATION ''`,
      'ALTER TABLE c SET TABLESPACE fixed',
    ]);
  }

  /** Changes a row on each of many pages of a table that nothing else rewrites. */
  async scatter(dice: Dice): Promise<void> {
    const step = 20 + dice.below(150);
    await this.execute([
      `UPDATE wide SET note = md5(note) WHERE id % ${step} = ${dice.below(step)}`,
    ]);
  }

  /** Cuts a table's file short and lets COPY extend it again, which leaves pages that no WAL names. */
  async regrow(dice: Dice): Promise<void> {
    const last = 1000 + dice.below(2000);
    await this.execute([
      `DELETE FROM wide WHERE id > ${last}`,
      'VACUUM wide',
      `COPY wide FROM PROGRAM 'seq -f "%g,${'x'.repeat(60)}" ${last + 1} 4000' (FORMAT csv)`,
    ]);
  }

  /** Makes a table anew and fills it in the same transaction, and returns its name. */
  async bulkLoad(dice: Dice): Promise<string> {
    const load = create('loaded', 1500 + dice.below(2000));
    await this.execute(['DROP TABLE IF EXISTS loaded', 'BEGIN', ...load, 'COMMIT']);
    return 'loaded';
  }

  private async table(dice: Dice): Promise<void> {
    const database = dice.chance(70)
      ? 'postgres'
      : dice.pick(await databasesOf(this.stage.cluster));
    const tablespace = dice.pick(await this.tablespaces());
    const change = dice.pick(TABLE_CHANGES);
    await this.execute(change(dice.pick(TABLES), 1 + dice.below(6000), tablespace), database);
  }

  /** A transaction that stays open across moments, backups, crashes and restores. */
  private async prepared(dice: Dice): Promise<void> {
    const [open] = await namesOf(this.stage.cluster, 'SELECT gid FROM pg_prepared_xacts');
    await this.execute(
      open === undefined
        ? ['BEGIN', insert('slow', 5000 + dice.below(9000), 200), `PREPARE TRANSACTION 'open'`]
        : [`${dice.pick(['COMMIT', 'ROLLBACK'])} PREPARED 'open'`],
    );
  }

  /** The same OID comes back, and with it the same file names for other content. */
  private async database(dice: Dice): Promise<void> {
    const tablespace = dice.pick(await this.tablespaces());
    if (dice.chance(25)) return this.execute([`ALTER DATABASE other SET TABLESPACE ${tablespace}`]);

    await this.execute(['DROP DATABASE IF EXISTS other']);
    if (dice.chance(30)) return;
    const strategy = dice.chance(75) ? 'FILE_COPY' : 'WAL_LOG';
    const how = this.stage.cluster.generation.major >= 15 ? `OID 500000 STRATEGY ${strategy}` : '';
    await this.execute([
      `CREATE DATABASE other TEMPLATE template0 ${how} TABLESPACE ${tablespace}`,
    ]);
    await this.execute(create('a', dice.below(3000)), 'other');
  }

  private async tablespace(dice: Dice): Promise<void> {
    const { sandbox, traits } = this.stage;
    const passing = (await this.tablespaces()).find((name) => name.startsWith('passing'));
    if (passing !== undefined) {
      return this.execute([
        `ALTER TABLE ALL IN TABLESPACE ${passing} SET TABLESPACE pg_default`,
        `DROP TABLESPACE ${passing}`,
      ]);
    }

    const name = `passing${this.serial++}`;
    const location =
      traits.tablespaces === 'linked' ? await sandbox.directory('hosts/a', name) : '';
    await this.execute([
      `CREATE TABLESPACE ${name} LOCATION '${location}'`,
      `ALTER TABLE ${dice.pick(TABLES)} SET TABLESPACE ${name}`,
    ]);
  }

  private tablespaces(): Promise<string[]> {
    return namesOf(
      this.stage.cluster,
      `SELECT spcname FROM pg_tablespace WHERE spcname <> 'pg_global'`,
    );
  }

  private async execute(statements: readonly string[], database = 'postgres'): Promise<void> {
    const { cluster, venue } = this.stage;
    venue.trace(
      `  ${database}: ${statements.map((sql) => sql.slice(0, 90).split('\n')[0]).join('; ')}`,
    );
    await cluster.sql(statements, database);
  }
}
