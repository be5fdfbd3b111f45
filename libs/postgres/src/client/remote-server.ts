import { addAbortListener } from 'node:events';

import pg from 'pg';

import { PgmusterError, hasCode } from '#common/errors';
import type { Log } from '#common/log';

import { catalogVersionOf } from '../cluster/control-file.js';
import type { ConnectionSettings } from './connection-settings.js';
import { expandSettings } from './conninfo.js';
import { brokenStream } from './replication-messages.js';
import { Replication, type ServerIdentity } from './replication.js';

/** What a server tells a role that has only REPLICATION, and may connect to no database. */
export interface RemoteServer extends ServerIdentity {
  readonly majorVersion: number;
  readonly catalogVersion: number;
  readonly walSegmentSize: number;
  readonly blockSize: number;
  readonly walBlockSize: number;
  readonly dataChecksums: boolean;
  readonly isStandby: boolean;
  /** Whether this server hands its WAL to an archiver. A standby does only with archive_mode = always. */
  readonly archives: boolean;
}

const UNITS: Readonly<Record<string, number>> = { MB: 2 ** 20, GB: 2 ** 30 };

/** Connects for replication, and says what to mend if the server does not let the role in. */
export async function openRemote(given: ConnectionSettings, log: Log): Promise<Replication> {
  const settings = await expandSettings(given);
  // Before PostgreSQL 14, only a read-only session shows a standby, so the default must not make it one.
  const options = `${settings.variables?.PGOPTIONS ?? process.env.PGOPTIONS ?? ''} -c default_transaction_read_only=off -c client_min_messages=warning`;
  const variables = { ...settings.variables, PGOPTIONS: options };
  try {
    return await Replication.open({ ...settings, dbname: undefined, variables }, log);
  } catch (error) {
    if (!hasCode(error, 'CONNECTION_FAILED') || !(error.cause instanceof pg.DatabaseError)) {
      throw error;
    }
    const hint = REFUSALS[error.cause.code ?? ''];
    throw hint === undefined ? error : error.amended({ hint });
  }
}

/** Does some work over a connection of its own, which is cut when the work ends or the signal aborts. */
export async function overRemote<T>(
  { log, signal }: { readonly log: Log; readonly signal: AbortSignal },
  settings: ConnectionSettings,
  work: (link: Replication) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const opening = openRemote(settings, log);
  const cut = (): Promise<void> =>
    opening.then(
      (link) => link[Symbol.dispose](),
      () => {},
    );
  const { promise: aborted, reject } = Promise.withResolvers<never>();
  using _abort = addAbortListener(signal, () => {
    reject(signal.reason);
    void cut();
  });

  const link = await Promise.race([opening, aborted]);
  try {
    return await work(link);
  } catch (error) {
    signal.throwIfAborted();
    throw error;
  } finally {
    await cut();
  }
}

/**
 * Fills `into` with the WAL from a position on, all of which the server must have flushed, and returns
 * the server's time. It reports no position, so no commit can come to wait for it. The connection
 * serves nothing else afterwards.
 */
export async function receiveWal(
  link: Replication,
  from: { readonly timeline: number; readonly position: number },
  into: Buffer,
): Promise<number> {
  // Before PostgreSQL 15, a standby streams to no connection that has not asked this.
  await link.identify();
  return new Promise((resolve, reject) => {
    let filled = 0;
    link
      .stream(from, (message) => {
        if (filled === into.length) return;
        if (message.kind === 'keepalive') return link.report(0, 'written');
        if (message.position !== from.position + filled) {
          throw brokenStream('the server has skipped some');
        }
        filled += message.bytes.copy(into, filled);
        if (filled === into.length) resolve(message.sentAt);
      })
      .then(() => reject(brokenStream('the server has ended it')), reject);
  });
}

/** By SQLSTATE. */
const REFUSALS: Readonly<Record<string, string>> = {
  '42501': 'Give the role the right to replicate: ALTER ROLE … REPLICATION.',
  '28000':
    'The role must exist, and pg_hba.conf needs a line for the database "replication", which "all" does not match: host replication ROLE ADDRESS scram-sha-256',
  '53300': 'Raise max_wal_senders: a backup takes up to three connections, and the stream two.',
};

/** Asks a server who it is, over a connection of its own. The result is a `ClusterIdentity` too. */
export async function identifyRemote(
  settings: ConnectionSettings,
  log: Log,
): Promise<RemoteServer> {
  using link = await openRemote(settings, log);
  return await describeRemote(link);
}

/** `link` must come from `openRemote`. */
export async function isInRecovery(link: Replication): Promise<boolean> {
  return (await link.show('transaction_read_only')) === 'on';
}

/** `link` must come from `openRemote`. */
export async function describeRemote(link: Replication): Promise<RemoteServer> {
  const majorVersion = Math.floor(Number(await link.show('server_version_num')) / 10_000);
  // The server does not tell it. Each backup compares it with the control file that it receives.
  const catalogVersion = catalogVersionOf(majorVersion);
  if (catalogVersion === undefined) {
    throw new PgmusterError(
      'UNSUPPORTED_CLUSTER',
      `the server is PostgreSQL ${majorVersion}, which this pgmuster does not know`,
      {
        facts: { version: String(majorVersion) },
        hint: 'It works with PostgreSQL 12 to 19. A later one needs a later pgmuster.',
      },
    );
  }

  const isStandby = await isInRecovery(link);
  const archiveMode = await link.show('archive_mode');
  const segmentSize = await link.show('wal_segment_size');
  return {
    majorVersion,
    catalogVersion,
    walSegmentSize: parseInt(segmentSize) * (UNITS[segmentSize.slice(-2)] ?? 1),
    blockSize: Number(await link.show('block_size')),
    walBlockSize: Number(await link.show('wal_block_size')),
    dataChecksums: (await link.show('data_checksums')) === 'on',
    isStandby,
    archives: archiveMode === 'always' || (archiveMode === 'on' && !isStandby),
    ...(await link.identify()),
  };
}
