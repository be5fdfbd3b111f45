import pg from 'pg';

import { succeedsWithin } from '#common/concurrency';
import { PgmusterError, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';

import type { ConnectionSettings } from './connection-settings.js';
import { connect } from './connection.js';
import { poolerRefusal } from './pooler.js';

const PING_INTERVAL = 10 * SECOND;

/** PostgreSQL's settings by name. Null is the value that the session began with. */
export type SessionSettings = Readonly<Record<string, string | null>>;

const OWN_SETTINGS: SessionSettings = {
  statement_timeout: '0',
  lock_timeout: '0',
  idle_session_timeout: '0',
  idle_in_transaction_session_timeout: '0',
  transaction_timeout: '0',
  // A commit must not wait for a synchronous standby, nor a name resolve to a user's object.
  synchronous_commit: 'local',
  search_path: '',
};

/**
 * Without this, a statement whose command was interrupted or killed runs on, or waits on for a
 * lock, and keeps those that it has. It came with PostgreSQL 14, and not every platform takes it.
 */
const WATCH_CLIENT: SessionSettings = { client_connection_check_interval: '1s' };

/** At this level, a transaction holds no snapshot between its statements. */
const BEGIN_POOLED = 'BEGIN ISOLATION LEVEL READ COMMITTED';

/**
 * One connection that stays up as long as it is needed, or says that it is gone.
 *
 * A pooler lends its server connection to others between two transactions. So through one, the
 * session is always inside a transaction: each query is followed by COMMIT AND CHAIN, and settings
 * are local and made again each time. Nothing then outlasts the last rollback, and PgBouncer closes
 * a server connection whose client dies inside a transaction.
 */
export class Session implements AsyncDisposable {
  private readonly loss = new AbortController();
  private readonly closed = new DisposableStack();
  private last: Promise<unknown> = Promise.resolve();
  /** Set through a pooler: all that each new transaction is to have. */
  private pooled: { settings: SessionSettings } | undefined;
  private isInTransaction = false;

  /** No rollback ends a backup, so a pooler must not get a server connection with one back. */
  holdsBackup = false;

  /** Aborts when the connection breaks. */
  readonly lost: AbortSignal = this.loss.signal;

  private constructor(
    private readonly client: pg.Client,
    private readonly signal: AbortSignal,
  ) {
    client.on('error', (error) => this.loss.abort(sessionLost(error)));

    // Firewalls drop idle connections, and a dead peer is noticed only by talking to it.
    const ping = setInterval(() => void this.query('SELECT 1').catch(() => {}), PING_INTERVAL);
    const cut = (): void => void client.connection.stream.destroy();
    signal.addEventListener('abort', cut);
    this.closed.defer(() => {
      clearInterval(ping);
      signal.removeEventListener('abort', cut);
    });
  }

  static async open(
    settings: ConnectionSettings,
    context: { log: Log; signal: AbortSignal },
  ): Promise<Session> {
    const session = new Session(await connect(settings, context.log), context.signal);
    try {
      await session.setUp();
      return session;
    } catch (error) {
      await session[Symbol.asyncDispose]();
      throw error;
    }
  }

  private async setUp(): Promise<void> {
    const { pid, encoding, version } = await this.one<{
      pid: number;
      encoding: string;
      version: string;
    }>(
      'SELECT pg_catalog.pg_backend_pid() AS pid, pg_catalog.getdatabaseencoding() AS encoding, pg_catalog.version()',
    );
    // A pooler greets its client before it has picked a server connection, with an id of its own.
    if (pid !== (this.client as pg.Client & { processID: number }).processID) {
      await this.query(BEGIN_POOLED).catch((error: unknown) => {
        this.signal.throwIfAborted();
        throw poolerRefusal('allows no transactions, as in statement mode', error);
      });
      this.pooled = { settings: {} };
    }
    // SQL_ASCII holds any bytes, and the server refuses to send them as UTF-8 unless they are.
    await this.set({
      ...OWN_SETTINGS,
      ...(version.includes('-linux') && WATCH_CLIENT),
      ...(encoding === 'SQL_ASCII' && { client_encoding: encoding }),
    });
  }

  get isPooled(): boolean {
    return this.pooled !== undefined;
  }

  /** For the rest of the session, and no longer. A setting that the server does not have is passed over. */
  set(settings: SessionSettings): Promise<void> {
    return this.inTurn(async () => {
      const { pooled } = this;
      await this.run(settingStatement(settings, pooled !== undefined));
      if (pooled) pooled.settings = { ...pooled.settings, ...settings };
    });
  }

  /** Queries run one after another, in the order of the calls. Outside `begin`, each commits. */
  query<Row extends object>(sql: string, values?: unknown[]): Promise<Row[]> {
    return this.inTurn(async () => {
      if (!this.pooled || this.isInTransaction) return this.run<Row>(sql, values);
      const rows = await this.run<Row>(sql, values).catch(async (error: unknown) => {
        await this.chain('ROLLBACK AND CHAIN').catch(() => {});
        throw error;
      });
      await this.chain('COMMIT AND CHAIN');
      return rows;
    });
  }

  /** For a statement that runs in no transaction, such as ALTER SYSTEM. It may lack the session's settings. */
  queryAlone(sql: string): Promise<void> {
    return this.inTurn(async () => {
      if (this.pooled) await this.run('ROLLBACK');
      try {
        await this.run(sql);
      } finally {
        if (this.pooled) await this.chain(BEGIN_POOLED);
      }
    });
  }

  /** Disposing of the session rolls back what `commit` has not ended. */
  begin(level: 'READ COMMITTED' | 'REPEATABLE READ' = 'READ COMMITTED'): Promise<void> {
    return this.inTurn(async () => {
      const begin = `BEGIN ISOLATION LEVEL ${level}`;
      await (this.pooled ? this.chain(`ROLLBACK; ${begin}`) : this.run(begin));
      this.isInTransaction = true;
    });
  }

  /** Does nothing after a commit, or once the connection is lost. */
  rollback(): Promise<void> {
    return this.inTurn(async () => {
      if (!this.isInTransaction || this.lost.aborted || this.signal.aborted) return;
      this.isInTransaction = false;
      await (this.pooled ? this.chain(`ROLLBACK; ${BEGIN_POOLED}`) : this.run('ROLLBACK'));
    });
  }

  commit(): Promise<void> {
    return this.inTurn(async () => {
      this.isInTransaction = false;
      await (this.pooled ? this.chain(`COMMIT; ${BEGIN_POOLED}`) : this.run('COMMIT'));
    });
  }

  async one<Row extends object>(sql: string, values?: unknown[]): Promise<Row> {
    return (await this.query<Row>(sql, values))[0]!;
  }

  /** Starts a query that is a stream, such as a COPY. No other may be under way. */
  submit<Stream extends pg.Submittable>(stream: Stream): Stream {
    return this.client.query(stream);
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.last.then(work);
    this.last = result.catch(() => {});
    return result;
  }

  /** In one message, so that the new transaction is never idle under the server's own timeouts. */
  private async chain(beginning: string): Promise<void> {
    await this.run(`${beginning}; ${settingStatement(this.pooled!.settings, true)}`);
  }

  private async run<Row extends object>(sql: string, values?: unknown[]): Promise<Row[]> {
    try {
      this.signal.throwIfAborted();
      return (await this.client.query<Row>(sql, values)).rows;
    } catch (error) {
      this.signal.throwIfAborted();
      this.lost.throwIfAborted();
      const refused = error instanceof pg.DatabaseError && !/^(08|57P)/.test(error.code ?? '');
      throw refused ? queryFailed(error) : sessionLost(error);
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.closed.dispose();
    if (this.pooled) {
      const goodbye = this.holdsBackup
        ? 'SELECT pg_terminate_backend(pg_backend_pid())'
        : 'ROLLBACK';
      await succeedsWithin(
        2 * SECOND,
        this.inTurn(() => this.run(goodbye)),
      );
    }
    await this.client.end();
  }
}

function settingStatement(settings: SessionSettings, isLocal: boolean): string {
  const rows = Object.entries(settings).map(
    ([name, value]) =>
      `(${pg.escapeLiteral(name)}, ${value === null ? 'NULL' : pg.escapeLiteral(value)})`,
  );
  return `SELECT pg_catalog.set_config(name, value, ${isLocal}) FROM (VALUES ${rows.join(', ')}) AS wanted (name, value)
    WHERE pg_catalog.current_setting(name, true) IS NOT NULL`;
}

function sessionLost(cause: unknown): PgmusterError {
  return new PgmusterError('SESSION_LOST', `the connection was lost: ${messageOf(cause)}`, {
    hint: 'A backup needs one connection from start to stop. See the server log, then run it again.',
    cause,
  });
}

function queryFailed(cause: pg.DatabaseError): PgmusterError {
  const denied = cause.code === '42501';
  return new PgmusterError('QUERY_FAILED', `the server refused a query: ${cause.message}`, {
    facts: { sqlstate: cause.code },
    hint: denied
      ? 'Connect as a superuser, or give this role the grants that docs/settings.md lists.'
      : (cause.hint ?? 'See the server log.'),
    cause,
  });
}
