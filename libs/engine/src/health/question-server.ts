import type { ServerFacts } from '#catalog/health/evidence';
import type { StreamStatus } from '#catalog/stream-status';
import { readArchiverState, type ArchiverState } from '#postgres/client/backup-protocol';
import type { Session } from '#postgres/client/session';
import { parseLsn, type Lsn } from '#postgres/wal/lsn';
import { timelineOfName } from '#postgres/wal/wal-name';

import { probeStream } from '../stream/slot.js';

/** What the server at the end of a connection says. From a standby's host that may be its primary. */
export interface ServerAnswers {
  readonly systemIdentifier: bigint;
  readonly isPaused: boolean;
  /** Null for a server in recovery. */
  readonly primary: {
    readonly timeline: number;
    readonly flushed: Lsn;
    readonly archiving: NonNullable<ServerFacts['archiving']>;
  } | null;
  readonly archiver: ArchiverState;
  readonly stream: StreamStatus | null;
}

interface Row {
  readonly identifier: string;
  readonly isPaused: boolean | null;
  readonly flushed: string | null;
  readonly segment: string | null;
  readonly mode: string;
  readonly hasCommand: boolean;
}

/** With archive_mode off, archive_command reads "(disabled)". archive_library came with PostgreSQL 15. */
const QUESTION = `
  SELECT (SELECT system_identifier::text FROM pg_control_system()) AS identifier,
         CASE WHEN pg_is_in_recovery() THEN pg_is_wal_replay_paused() END AS "isPaused",
         CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_flush_lsn()::text END AS flushed,
         CASE WHEN NOT pg_is_in_recovery() THEN pg_walfile_name(pg_current_wal_flush_lsn()) END AS segment,
         current_setting('archive_mode') AS mode,
         concat(current_setting('archive_command'), current_setting('archive_library', true)) <> '' AS "hasCommand"`;

export async function questionServer(
  session: Session,
  slot: string | undefined,
  isStreamExpected?: boolean,
): Promise<ServerAnswers> {
  const { identifier, isPaused, flushed, segment, mode, hasCommand } =
    await session.one<Row>(QUESTION);
  const archiving =
    mode === 'off' ? 'archive_mode is off' : hasCommand ? 'on' : 'archive_command is empty';
  return {
    // SQL shows the unsigned identifier as a signed number.
    systemIdentifier: BigInt.asUintN(64, BigInt(identifier)),
    isPaused: isPaused === true,
    primary:
      flushed === null || segment === null
        ? null
        : { timeline: timelineOfName(segment), flushed: parseLsn(flushed), archiving },
    // This waits for a stream to pass `flushed`, so what that has stored can be counted on.
    stream: await probeStream(session, slot, isStreamExpected),
    archiver: await readArchiverState(session),
  };
}
