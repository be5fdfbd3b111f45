import { rm } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import copyStreams from 'pg-copy-streams';

import { PgmusterError, hasCode, type Facts } from '#common/errors';
import { quoteName, quoteText } from '#postgres/catalogs/identifiers';
import { EXACT_TEXT } from '#postgres/client/exact-text';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';

import type { Surroundings } from '../operation.js';
import { EncodedSession, bytesOf, type Encoded, type Encoding } from './encoded-session.js';
import { finishingScript, type Finish } from './finishing-script.js';
import { closingBlock } from './privileges.js';
import { writeScript, type ScriptPlace } from './script-file.js';
import { TOLERATED, type Attempt, type Sink } from './sink.js';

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
  private database: EncodedSession | undefined;

  private constructor(
    readonly live: { readonly schema: string; readonly session: Session },
    private readonly comment: string,
    private readonly script: ScriptPlace,
  ) {}

  /** Fails at once if the schema cannot be made. */
  static async open(
    surroundings: Surroundings,
    connection: ConnectionSettings,
    schema: string,
    comment: string,
    script: ScriptPlace,
  ): Promise<NewSchema> {
    if (Buffer.byteLength(schema) > MAX_NAME_BYTES || schema.startsWith('pg_')) {
      throw new PgmusterError('INVALID_ARGUMENT', 'that cannot be the name of a schema', {
        hint: `It has at most ${MAX_NAME_BYTES} bytes, and does not begin with pg_.`,
      });
    }

    await using held = new AsyncDisposableStack();
    const session = held.use(await enter(surroundings, connection));
    await session.set({ ...EXACT_TEXT, quote_all_identifiers: 'off' });
    // Only a superuser may. For another role, an event trigger is an obstacle.
    const { isSuperuser } = await session.one<{ isSuperuser: boolean }>(
      `SELECT current_setting('is_superuser') = 'on' AS "isSuperuser"`,
    );
    if (isSuperuser) {
      await session.set({ session_replication_role: 'replica', event_triggers: 'off' });
    }
    assertFree(await session.one<Obstacles>(OBSTACLES, [schema]), schema);
    held.move();
    return new NewSchema({ schema, session }, comment, script);
  }

  async begin(encoding: Encoding): Promise<void> {
    const { schema, session } = this.live;
    const name = quoteName(schema);
    this.database = new EncodedSession(session, encoding);
    // These rows are the user's, and as safe as the server makes any.
    await session.set({ synchronous_commit: null });
    await session.begin();
    await session.query(`CREATE SCHEMA ${name}`);
    await session.query(`COMMENT ON SCHEMA ${name} IS ${quoteText(this.comment)}`);
    const address = `('schema', ARRAY[${quoteText(schema)}], '{}')`;
    await session.query(`DO ${quoteText(closingBlock(address))}`);
  }

  run(statement: Encoded): Promise<void> {
    return this.database!.run(statement);
  }

  async attempt(_what: Encoded, statement: Encoded): Promise<Attempt> {
    await this.run('SAVEPOINT extra');
    try {
      await this.run(statement);
      await this.run('RELEASE extra');
      return 'made';
    } catch (error) {
      const sqlstate = hasCode(error, 'QUERY_FAILED') ? String(error.facts.sqlstate) : '';
      if (!Object.values(TOLERATED).includes(sqlstate)) throw error;
      await this.run('ROLLBACK TO extra; RELEASE extra');
      return sqlstate === TOLERATED.check_violation ? 'refused' : 'postponed';
    }
  }

  async copy(statement: Encoded, openRows: () => Readable): Promise<number> {
    const taker = copyStreams.from(await this.database!.forDriver(statement));
    await pipeline(openRows(), this.live.session.submit(taker));
    return taker.rowCount;
  }

  /** The script is on disk first, so that there is never a schema without one. */
  async commit(finish: Finish): Promise<string> {
    const script = finishingScript(this.database!.encoding, finish);
    const path = await writeScript(this.script, bytesOf(script));
    try {
      await this.live.session.commit();
    } catch (error) {
      // After any other error, the server may have committed all the same.
      if (hasCode(error, 'QUERY_FAILED')) await rm(path, { force: true });
      throw error;
    }
    return path;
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
