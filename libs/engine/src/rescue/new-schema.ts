import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import copyStreams from 'pg-copy-streams';

import { PgmusterError, hasCode, type Facts } from '#common/errors';
import { quoteName, quoteText } from '#postgres/catalogs/identifiers';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';

import type { Surroundings } from '../operation.js';
import { EXACT_TEXT } from './scratch-database.js';
import { TOLERATED, type Sink } from './sink.js';
import type { Extra } from './table-script.js';

const MAX_NAME_BYTES = 63;
const USE_FILE = 'Nothing was changed. -o FILE writes the tables to a file instead.';

/** What stands in the way of making a schema unnoticed. */
const OBSTACLES = `
  SELECT pg_is_in_recovery() AS "isStandby", has_database_privilege(current_database(), 'CREATE') AS "mayCreate",
    EXISTS (SELECT FROM pg_namespace WHERE nspname = $1) AS "isTaken",
    (SELECT obj_description(oid, 'pg_namespace') FROM pg_namespace WHERE nspname = $1) AS comment,
    (SELECT min(pubname::text) FROM pg_publication WHERE puballtables) AS publication,
    (SELECT min(evtname::text) FROM pg_event_trigger WHERE evtevent <> 'login' AND evtevent <> 'sql_drop'
       AND coalesce(current_setting('event_triggers', true), 'on') = 'on'
       AND evtenabled IN ('A', CASE current_setting('session_replication_role') WHEN 'replica' THEN 'R' ELSE 'O' END::"char")) AS trigger`;

interface Obstacles {
  isStandby: boolean;
  mayCreate: boolean;
  isTaken: boolean;
  comment: string | null;
  publication: string | null;
  trigger: string | null;
}

/** A new schema of a running database, made and filled in one transaction. */
export class NewSchema implements Sink {
  private constructor(
    readonly live: { readonly schema: string; readonly session: Session },
    private readonly comment: string,
  ) {}

  /** Fails at once if the schema cannot be made. */
  static async open(
    surroundings: Surroundings,
    connection: ConnectionSettings,
    schema: string,
    comment: string,
  ): Promise<NewSchema> {
    if (Buffer.byteLength(schema) > MAX_NAME_BYTES || schema.startsWith('pg_')) {
      throw new PgmusterError('INVALID_ARGUMENT', 'that cannot be the name of a schema', {
        hint: `It has at most ${MAX_NAME_BYTES} bytes, and does not begin with pg_.`,
      });
    }

    await using held = new AsyncDisposableStack();
    const session = held.use(await enter(surroundings, connection));
    await session.set(EXACT_TEXT);
    // Only a superuser may. For another role, an event trigger is an obstacle.
    const { isSuperuser } = await session.one<{ isSuperuser: boolean }>(
      `SELECT current_setting('is_superuser') = 'on' AS "isSuperuser"`,
    );
    if (isSuperuser) {
      await session.set({ session_replication_role: 'replica', event_triggers: 'off' });
    }
    assertFree(await session.one<Obstacles>(OBSTACLES, [schema]), schema);
    held.move();
    return new NewSchema({ schema, session }, comment);
  }

  async begin(): Promise<void> {
    const name = quoteName(this.live.schema);
    // These rows are the user's, and as safe as the server makes any.
    await this.live.session.set({ synchronous_commit: null });
    await this.live.session.begin();
    await this.run(`CREATE SCHEMA ${name}`);
    await this.run(`COMMENT ON SCHEMA ${name} IS ${quoteText(this.comment)}`);
  }

  async run(statement: string): Promise<void> {
    await this.live.session.query(statement);
  }

  async attempt({ statement }: Extra): Promise<boolean> {
    try {
      await this.run(`SAVEPOINT extra; ${statement}; RELEASE extra`);
      return true;
    } catch (error) {
      if (
        !hasCode(error, 'QUERY_FAILED') ||
        !Object.values(TOLERATED).includes(String(error.facts.sqlstate))
      ) {
        throw error;
      }
      await this.run('ROLLBACK TO extra; RELEASE extra');
      return false;
    }
  }

  async copy(statement: string, rows: Readable): Promise<number> {
    const taker = this.live.session.submit(copyStreams.from(statement));
    await pipeline(rows, taker);
    return taker.rowCount;
  }

  commit(): Promise<void> {
    return this.live.session.commit();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.live.session[Symbol.asyncDispose]();
  }
}

async function enter(surroundings: Surroundings, connection: ConnectionSettings): Promise<Session> {
  try {
    return await Session.open(connection, surroundings);
  } catch (error) {
    if (!hasCode(error, 'CONNECTION_FAILED')) throw error;
    const hint = `--into needs the database to be there, on a running server. ${USE_FILE}`;
    throw error.amended({ hint });
  }
}

function assertFree(
  { isStandby, mayCreate, isTaken, comment, publication, trigger }: Obstacles,
  schema: string,
): void {
  const refuse = (message: string, hint: string, facts: Facts = {}): never => {
    throw new PgmusterError('RESCUE_FAILED', message, { facts: { schema, ...facts }, hint });
  };
  if (isTaken) {
    refuse(
      `the schema "${schema}" exists already`,
      'A rescue changes nothing that exists. Give a new name with --into.',
      { comment },
    );
  }
  if (isStandby) refuse('the server is a standby', `Connect to the primary. ${USE_FILE}`);
  if (!mayCreate) {
    refuse(
      'this role may not create a schema',
      `Connect as a role with CREATE on the database. ${USE_FILE}`,
    );
  }
  if (trigger !== null) {
    refuse(
      `making the tables would fire the event trigger "${trigger}"`,
      `Connect as a superuser, or disable it meanwhile. ${USE_FILE}`,
      { trigger },
    );
  }
  if (publication !== null) {
    refuse(
      `the publication "${publication}" would send the rows to subscribers that lack the tables, and stop them`,
      USE_FILE,
      { publication },
    );
  }
}
