import { corruptData } from '#common/errors';

import { parseLsn, type Lsn } from '../wal/lsn.js';
import type { Session } from './session.js';

export interface ServerFacts {
  readonly majorVersion: number;
  readonly systemIdentifier: bigint;
  readonly inRecovery: boolean;
  readonly archiveMode: string;
  readonly walLevel: string;
}

export async function readServerFacts(session: Session): Promise<ServerFacts> {
  const row = await session.one<Omit<ServerFacts, 'systemIdentifier'> & { identifier: string }>(
    `SELECT current_setting('server_version_num')::int / 10000 AS "majorVersion",
            (SELECT system_identifier::text FROM pg_control_system()) AS identifier,
            pg_is_in_recovery() AS "inRecovery",
            current_setting('archive_mode') AS "archiveMode",
            current_setting('wal_level') AS "walLevel"`,
  );
  // SQL shows the unsigned identifier as a signed number.
  return { ...row, systemIdentifier: BigInt.asUintN(64, BigInt(row.identifier)) };
}

/** The server's clock, which stamps commits, in milliseconds since 1970. */
const SERVER_CLOCK = `floor(extract(epoch FROM clock_timestamp()) * 1000)::float8`;

export interface BackupStart {
  readonly lsn: Lsn;
  readonly serverTime: number;
}

export async function startBackup(
  session: Session,
  majorVersion: number,
  options: { label: string; fast: boolean },
): Promise<BackupStart> {
  const call = majorVersion >= 15 ? 'pg_backup_start($1, $2)' : 'pg_start_backup($1, $2, false)';
  session.holdsBackup = true;
  const row = await session.one<{ lsn: string; time: number }>(
    `SELECT lsn::text, ${SERVER_CLOCK} AS time FROM ${call} AS lsn`,
    [options.label, options.fast],
  );
  return { lsn: parseLsn(row.lsn), serverTime: row.time };
}

export interface BackupStop {
  readonly lsn: Lsn;
  readonly label: string;
  readonly timeline: number;
}

/** Does not wait for the archiver: the server would, in whole seconds and without end. */
export async function stopBackup(session: Session, majorVersion: number): Promise<BackupStop> {
  const call = majorVersion >= 15 ? 'pg_backup_stop(false)' : 'pg_stop_backup(false, false)';
  const row = await session.one<{ lsn: string; labelfile: string }>(
    `SELECT lsn::text, labelfile FROM ${call}`,
  );
  session.holdsBackup = false;

  const timeline = /^START TIMELINE: (\d+)$/m.exec(row.labelfile)?.[1];
  if (timeline === undefined) throw corruptData('the backup label names no timeline');
  return { lsn: parseLsn(row.lsn), label: row.labelfile, timeline: Number(timeline) };
}

export interface Checkpoint {
  readonly lsn: Lsn;
  readonly timeline: number;
}

/** On a standby, its latest restart point. */
export async function latestCheckpoint(session: Session): Promise<Checkpoint> {
  const row = await session.one<{ lsn: string; timeline: number }>(
    'SELECT checkpoint_lsn::text AS lsn, timeline_id AS timeline FROM pg_control_checkpoint()',
  );
  return { lsn: parseLsn(row.lsn), timeline: row.timeline };
}

export interface CommitMark {
  readonly xid: number;
  readonly serverTime: number;
}

/** Commits an empty transaction. A recovery to a time stops only at a commit after that time. */
export async function markCommit(session: Session): Promise<CommitMark> {
  return session.one<CommitMark>(
    `SELECT (txid_current() % 4294967296)::float8 AS xid, ${SERVER_CLOCK} AS "serverTime"`,
  );
}

/** Closes the current segment, and returns the end of the WAL in it. */
export async function switchWal(session: Session): Promise<{ lsn: Lsn; timeline: number }> {
  const row = await session.one<{ lsn: string; name: string }>(
    `SELECT lsn::text, pg_walfile_name(lsn) AS name FROM pg_switch_wal() AS lsn`,
  );
  return { lsn: parseLsn(row.lsn), timeline: parseInt(row.name.slice(0, 8), 16) };
}

export interface ArchiverState {
  readonly lastArchived: string | null;
  readonly lastArchivedAt: number | null;
  readonly lastFailed: string | null;
  readonly lastFailedAt: number | null;
  readonly failedCount: number;
}

export function readArchiverState(session: Session): Promise<ArchiverState> {
  return session.one<ArchiverState>(
    `SELECT last_archived_wal AS "lastArchived",
            floor(extract(epoch FROM last_archived_time) * 1000)::float8 AS "lastArchivedAt",
            last_failed_wal AS "lastFailed",
            floor(extract(epoch FROM last_failed_time) * 1000)::float8 AS "lastFailedAt",
            failed_count::float8 AS "failedCount"
     FROM pg_stat_archiver`,
  );
}
