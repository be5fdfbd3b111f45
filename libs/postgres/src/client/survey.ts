import type pg from 'pg';

import { succeedsWithin } from '#common/concurrency';
import { PgmusterError, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';

import { parseLsn } from '../wal/lsn.js';
import { timelineOfName } from '../wal/wal-name.js';
import type { Answer, Running } from './choose-server.js';
import type { ConnectionSettings } from './connection-settings.js';
import { connect } from './connection.js';
import { isSilence } from './silence.js';
import { sqlstateOf } from './sqlstate.js';
import { addressOf } from './host-list.js';

/** In seconds, unless PGCONNECT_TIMEOUT says otherwise. */
const PATIENCE = 5;

/** The server is starting, stopping or recovering. */
const CANNOT_CONNECT_NOW = '57P03';

/** A role for backups may be let in only for replication, and a role for SQL only for that. */
export type Protocol = 'sql' | 'replication';

type Self = Omit<Running, 'address' | 'connection'>;

/** Asks all servers at once what they are. A server that hangs costs a few seconds, and is taken to be down. */
export function survey(
  servers: readonly ConnectionSettings[],
  protocol: Protocol,
  log: Log,
): Promise<Answer[]> {
  return Promise.all(servers.map((connection) => ask(connection, protocol, log)));
}

async function ask(connection: ConnectionSettings, protocol: Protocol, log: Log): Promise<Answer> {
  const server = { address: addressOf(connection), connection };
  const env = { ...process.env, ...connection.variables };
  const seconds = Number(env.PGCONNECT_TIMEOUT) || PATIENCE;
  const variables = {
    ...connection.variables,
    PGCONNECT_TIMEOUT: String(seconds),
    // Before PostgreSQL 14, only a read-only transaction tells a replication connection of a recovery.
    ...(protocol === 'replication' && { PGOPTIONS: '-c default_transaction_read_only=off' }),
  };

  let client: pg.Client | undefined;
  try {
    client = await connect({ ...connection, variables }, log, protocol);
    const self = protocol === 'sql' ? askInSql(client) : askByReplication(client);
    if (!(await succeedsWithin(seconds * SECOND, Promise.allSettled([self])))) {
      throw new Error(`no answer in ${seconds} s`);
    }
    return { ...server, ...(await self) };
  } catch (thrown) {
    const error = thrown instanceof PgmusterError ? thrown : unanswered(thrown);
    return { ...server, state: isDown(error) ? 'down' : 'refusing', error };
  } finally {
    // With the goodbye, the server does not log a lost connection. Its reply is not waited for.
    void client?.end().catch(() => {});
    if (client) setTimeout(() => client!.connection.stream.destroy(), SECOND).unref();
  }
}

function unanswered(cause: unknown): PgmusterError {
  return new PgmusterError('CONNECTION_FAILED', `could not ask the server: ${messageOf(cause)}`, {
    hint: 'Check that the server runs, and see its log.',
    cause,
  });
}

function isDown(error: PgmusterError): boolean {
  return isSilence(error) || sqlstateOf(error) === CANNOT_CONNECT_NOW;
}

async function askByReplication(client: pg.Client): Promise<Self> {
  const row = async (command: string): Promise<Record<string, string>> =>
    (await client.query<Record<string, string>>(command)).rows[0]!;
  const show = async (name: string): Promise<string> => (await row(`SHOW ${name}`))[name]!;

  // In this order, a server that is promoted meanwhile does not seem a primary on its old timeline.
  const isStandby = (await show('transaction_read_only')) === 'on';
  const { systemid, timeline, xlogpos } = await row('IDENTIFY_SYSTEM');
  return {
    state: isStandby ? 'standby' : 'primary',
    systemIdentifier: BigInt(systemid!),
    timeline: Number(timeline),
    position: Number(parseLsn(xlogpos!)),
    isDelayed: isStandby && (await show('recovery_min_apply_delay')) !== '0',
  };
}

const QUESTION = `
  SELECT (pg_catalog.pg_control_system()).system_identifier::text AS identifier,
         (pg_catalog.pg_control_checkpoint()).timeline_id AS timeline,
         CASE WHEN NOT pg_catalog.pg_is_in_recovery()
              THEN pg_catalog.pg_walfile_name(pg_catalog.pg_current_wal_flush_lsn()) END AS segment,
         CASE WHEN pg_catalog.pg_is_in_recovery() THEN pg_catalog.pg_last_wal_replay_lsn()
              ELSE pg_catalog.pg_current_wal_flush_lsn() END::text AS position,
         pg_catalog.current_setting('recovery_min_apply_delay') AS delay`;

async function askInSql(client: pg.Client): Promise<Self> {
  type Row = Record<'identifier' | 'position' | 'delay', string> & {
    timeline: number;
    segment: string | null;
  };
  const { identifier, timeline, segment, position, delay } = (await client.query<Row>(QUESTION))
    .rows[0]!;
  return {
    state: segment === null ? 'standby' : 'primary',
    // SQL shows the unsigned identifier as a signed number.
    systemIdentifier: BigInt.asUintN(64, BigInt(identifier)),
    timeline: segment === null ? timeline : timelineOfName(segment),
    position: Number(parseLsn(position)),
    isDelayed: segment === null && delay !== '0',
  };
}
