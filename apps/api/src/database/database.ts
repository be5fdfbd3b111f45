import {
  CamelCasePlugin,
  Kysely,
  Migrator,
  PostgresDialect,
  WithSchemaPlugin,
  sql,
  type RawBuilder,
  type Transaction,
} from 'kysely';
import pg from 'pg';

import { PgmusterError, messageOf } from '#common/errors';
import type { Selector } from '#common/selector';
import { SECOND } from '#common/units';
import { withoutSecrets } from '#workflows/queue-connection';

import { MIGRATIONS } from './migrations.js';
import type { Tables } from './schema.js';

const SCHEMA = 'pgmuster';

/** The API's own tables. Nothing in them is needed for a restore. */
export class Database extends Kysely<Tables> {
  /** Connects, and brings the tables up to date. */
  static async open(url: string): Promise<Database> {
    const pool = new pg.Pool({
      connectionString: url,
      max: 16,
      // Compiling a query takes longer than any of these takes to run.
      options: '-c jit=off',
      connectionTimeoutMillis: 10 * SECOND,
    });
    // The pool replaces a connection that breaks while idle.
    pool.on('error', () => {});
    // One that breaks inside a transaction fails its next query.
    pool.on('connect', (client) => client.on('error', () => {}));
    const dialect = new PostgresDialect({ pool });

    const provider = { getMigrations: () => Promise.resolve(MIGRATIONS) };
    const migrator = new Migrator({
      db: new Kysely({ dialect }),
      provider,
      migrationTableSchema: SCHEMA,
    });
    const { error } = await migrator.migrateToLatest();
    if (error) {
      await pool.end();
      throw new PgmusterError(
        'CONNECTION_FAILED',
        `cannot open the API's database: ${messageOf(error)}`,
        {
          facts: { database: withoutSecrets(url) },
          hint: `Check PGMUSTER_DATABASE_URL. Its role must be able to create the schema "${SCHEMA}", and no newer pgmuster may have used it.`,
        },
      );
    }

    const plugins = [
      new CamelCasePlugin({ maintainNestedObjectKeys: true }),
      new WithSchemaPlugin(SCHEMA),
    ];
    return new Database({ dialect, plugins });
  }

  /** A transaction that runs at no time with another of the same name, in any API instance. */
  inTurn<T>(name: string, work: (transaction: Transaction<Tables>) => Promise<T>): Promise<T> {
    return this.transaction().execute(async (transaction) => {
      await sql`SELECT pg_advisory_xact_lock(hashtext('pgmuster'), hashtext(${name}))`.execute(
        transaction,
      );
      return work(transaction);
    });
  }

  /** Does `work` in the turn of that name, or not at all if another has the turn. It is no transaction. */
  unlessBusy(name: string, work: () => Promise<void>): Promise<void> {
    return this.transaction().execute(async (transaction) => {
      const { rows } = await sql<{ isOurs: boolean }>`
        SELECT pg_try_advisory_xact_lock(hashtext('pgmuster'), hashtext(${name})) AS is_ours,
               set_config('idle_in_transaction_session_timeout', '0', true)`.execute(transaction);
      if (rows[0]!.isOurs) await work();
    });
  }
}

/** Whether a column of labels has all that a selector asks for. */
export function hasLabels(column: string, selector: Selector): RawBuilder<boolean> {
  return sql<boolean>`${sql.ref(column)} @> ${JSON.stringify(selector)}::jsonb`;
}
