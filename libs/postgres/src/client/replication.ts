import type { Socket } from 'node:net';

import pg from 'pg';

import { PgmusterError, explain, messageOf } from '#common/errors';
import type { Log } from '#common/log';

import { formatLsn, parseLsn } from '../wal/lsn.js';
import type { ConnectionSettings } from './connection-settings.js';
import { connect } from './connection.js';
import { CANNOT_STREAM, poolerRefusal } from './pooler.js';
import {
  brokenStream,
  parseReplicationMessage,
  statusMessage,
  type Claim,
  type ReplicationMessage,
} from './replication-messages.js';
import { sqlstateOf } from './sqlstate.js';
import { Wire } from './wire.js';

export interface ServerIdentity {
  readonly systemIdentifier: bigint;
  readonly timeline: number;
  /** How far it has flushed its WAL. */
  readonly position: number;
}

/** Before PostgreSQL 14, a history file comes labelled as bytea, and is not. */
const AS_TEXT = { getTypeParser: () => (text: string) => text } as pg.CustomTypesConfig;

/** The library's types leave these out. */
type CopyConnection = pg.Connection & {
  sendCopyFromChunk(chunk: Buffer): void;
  endCopyFrom(): void;
};

/** A connection that speaks the protocol of physical replication. */
export class Replication implements Disposable {
  private constructor(private readonly client: pg.Client) {}

  static async open(settings: ConnectionSettings, log: Log): Promise<Replication> {
    return new Replication(await connect(settings, log, 'replication'));
  }

  async identify(): Promise<ServerIdentity> {
    const row = await this.one<{ systemid: string; timeline: string; xlogpos: string }>(
      'IDENTIFY_SYSTEM',
    );
    return {
      systemIdentifier: BigInt(row.systemid),
      timeline: Number(row.timeline),
      position: Number(parseLsn(row.xlogpos)),
    };
  }

  /** A setting that every role may read, as SHOW prints it. `name` must be a valid name. */
  async show(name: string): Promise<string> {
    return Object.values(await this.one<Record<string, string>>(`SHOW ${name}`))[0]!;
  }

  async history(timeline: number): Promise<string> {
    return (await this.one<{ content: string }>(`TIMELINE_HISTORY ${timeline}`)).content;
  }

  /** False if there is none. Fails if it is in use. `slot` must be a valid name. */
  async dropSlot(slot: string): Promise<boolean> {
    try {
      await this.one(`DROP_REPLICATION_SLOT "${slot}"`);
      return true;
    } catch (error) {
      if (sqlstateOf(error) !== NO_SUCH_SLOT) throw error;
      return false;
    }
  }

  /** It keeps no WAL until a flush is reported, and goes with this connection. `slot` must be a valid name. */
  async createTemporarySlot(slot: string): Promise<void> {
    await this.one(`CREATE_REPLICATION_SLOT "${slot}" TEMPORARY PHYSICAL`);
  }

  /** It keeps WAL from the last checkpoint on. False if there is one of that name. `slot` must be a valid name. */
  async reserveSlot(slot: string, life: 'temporary' | 'permanent'): Promise<boolean> {
    try {
      const kind = life === 'temporary' ? 'TEMPORARY PHYSICAL' : 'PHYSICAL';
      await this.one(`CREATE_REPLICATION_SLOT "${slot}" ${kind} RESERVE_WAL`);
      return true;
    } catch (error) {
      if (sqlstateOf(error) === SLOT_EXISTS) return false;
      if (sqlstateOf(error) !== NO_FREE_SLOT) throw error;
      throw explain(error).amended({
        hint: 'Raise max_replication_slots: the stream needs a slot, and a backup one more while it runs.',
      });
    }
  }

  /**
   * From where a slot keeps WAL: null once the server has given it up, and undefined if there is no
   * such slot. It needs PostgreSQL 15. `slot` must be a valid name.
   */
  async slotPosition(slot: string): Promise<number | null | undefined> {
    const row = await this.one<{ slot_type: string | null; restart_lsn: string | null }>(
      `READ_REPLICATION_SLOT "${slot}"`,
    );
    if (row.slot_type === null) return undefined;
    return row.restart_lsn === null ? null : Number(parseLsn(row.restart_lsn));
  }

  /**
   * Moves a slot that no other connection uses. The protocol has no command for that, so this begins
   * to stream, reports a flush, takes that back and ends, all in one packet. The server reads all four
   * before it counts the connection as a standby, so no commit ever rests on that report.
   */
  moveSlot(slot: string, position: number): Promise<void> {
    return new Promise((resolve, reject) => {
      this.client.query({
        submit: () => {
          const connection = this.client.connection as CopyConnection;
          connection.stream.cork();
          connection.query(
            `START_REPLICATION SLOT "${slot}" PHYSICAL ${formatLsn(BigInt(position))}`,
          );
          connection.sendCopyFromChunk(statusMessage(position, 'flushed', false));
          connection.sendCopyFromChunk(statusMessage(0, 'flushed', false));
          connection.endCopyFrom();
          connection.stream.uncork();
        },
        handleError: (error: unknown) => reject(failure(error)),
        handleReadyForQuery: () => resolve(),
        handleCopyData() {},
        handleCommandComplete() {},
        handleRowDescription() {},
        handleDataRow() {},
      } as pg.Submittable);
    });
  }

  /** Takes the connection away from the client library. Only disposing of it is left to this object. */
  takeOver(): Wire {
    this.socket.removeAllListeners('data');
    return new Wire(this.socket);
  }

  /**
   * Hands each message to `receive`, whose bytes last only for that call. Resolves when the server ends
   * the stream in good order, and rejects with what `receive` throws. `slot` must be a valid name.
   */
  stream(
    from: { slot?: string; timeline: number; position: number },
    receive: (message: ReplicationMessage) => void,
  ): Promise<void> {
    const slot = from.slot === undefined ? '' : `SLOT "${from.slot}" `;
    const command = `START_REPLICATION ${slot}PHYSICAL ${formatLsn(BigInt(from.position))} TIMELINE ${from.timeline}`;
    return new Promise((resolve, reject) => {
      let isOver = false;
      const fail = (error: unknown): void => {
        isOver = true;
        reject(error instanceof PgmusterError ? error : failure(error));
      };
      this.client.connection.once('copyDone', () => resolve());
      this.client.query({
        submit: (connection: pg.Connection) => connection.query(command),
        handleCopyData({ chunk }: { chunk: Buffer }) {
          try {
            if (!isOver) receive(parseReplicationMessage(chunk));
          } catch (error) {
            fail(error);
          }
        },
        handleError: fail,
        handleCommandComplete: () => resolve(),
        handleReadyForQuery: () => resolve(),
        handleRowDescription() {},
        handleDataRow() {},
      } as pg.Submittable);
    });
  }

  /** 0 reports no position. */
  report(stored: number, claim: Claim, wantsReply = false): void {
    const connection = this.client.connection as CopyConnection;
    connection.sendCopyFromChunk(statusMessage(stored, claim, wantsReply));
  }

  /** While it is paused, the server can send no more. */
  setPaused(isPaused: boolean): void {
    if (isPaused) this.socket.pause();
    else this.socket.resume();
  }

  [Symbol.dispose](): void {
    // With the goodbye, the server does not log a lost connection.
    if (this.socket.writable) this.client.connection.end();
    this.socket.destroySoon();
  }

  private get socket(): Socket {
    return this.client.connection.stream as Socket;
  }

  private async one<Row extends object>(text: string): Promise<Row> {
    try {
      return (await this.client.query<Row>({ text, types: AS_TEXT })).rows[0]!;
    } catch (error) {
      throw failure(error);
    }
  }
}

export const NO_SUCH_SLOT = '42704';
export const SLOT_INVALID = '55000';
const SLOT_EXISTS = '42710';
const NO_FREE_SLOT = '53400';
export const WAL_REMOVED = '58P01';
export const SLOT_IN_USE = '55006';

function failure(cause: unknown): PgmusterError {
  if (!(cause instanceof pg.DatabaseError)) return brokenStream(messageOf(cause));
  // A pooler that is told to ignore the parameter "replication" sends our commands on as SQL.
  if (cause.code === '42601' && cause.message.includes('IDENTIFY_SYSTEM')) {
    return poolerRefusal(CANNOT_STREAM, cause);
  }
  return new PgmusterError('QUERY_FAILED', `the server refused to stream: ${cause.message}`, {
    facts: { sqlstate: cause.code },
    hint: "See the server's log.",
    cause,
  });
}
