import pg from 'pg';

import { PgmusterError, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';

import type { ConnectionSettings } from './connection-settings.js';
import { connect } from './connection.js';

const PING_INTERVAL = 10 * SECOND;

const TIMEOUTS = [
  'statement_timeout',
  'lock_timeout',
  'idle_session_timeout',
  'idle_in_transaction_session_timeout',
  'transaction_timeout',
];

/** One connection that stays up as long as it is needed, or says that it is gone. */
export class Session implements AsyncDisposable {
  private readonly loss = new AbortController();
  private readonly closed = new DisposableStack();
  private last: Promise<unknown> = Promise.resolve();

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
      await session.query(
        `SELECT pg_catalog.set_config(name, '0', false) FROM pg_catalog.pg_settings
         WHERE name OPERATOR(pg_catalog.=) ANY ($1)`,
        [TIMEOUTS],
      );
      // A commit must not wait for a synchronous standby, nor a name resolve to a user's object.
      await session.query(`SET synchronous_commit = local; SET search_path = ''`);
      // SQL_ASCII holds any bytes, and the server refuses to send them as UTF-8 unless they are.
      await session.query(
        `SELECT set_config('client_encoding', 'SQL_ASCII', false) WHERE getdatabaseencoding() = 'SQL_ASCII'`,
      );
      return session;
    } catch (error) {
      await session[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** Queries run one after another, in the order of the calls. */
  query<Row extends object>(sql: string, values?: unknown[]): Promise<Row[]> {
    const result = this.last.then(() => this.run<Row>(sql, values));
    this.last = result.catch(() => {});
    return result;
  }

  async one<Row extends object>(sql: string, values?: unknown[]): Promise<Row> {
    return (await this.query<Row>(sql, values))[0]!;
  }

  /** Starts a query that is a stream, such as a COPY. No other may be under way. */
  submit<Stream extends pg.Submittable>(stream: Stream): Stream {
    return this.client.query(stream);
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
    await this.client.end();
  }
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
