import type { ServerFacts } from '#catalog/health/evidence';
import type { StreamStatus } from '#catalog/stream-status';
import { readArchiverSettings } from '#postgres/client/archiver-settings';
import { readArchiverState, type ArchiverState } from '#postgres/client/backup-protocol';
import type { Session } from '#postgres/client/session';
import { recogniseArchiver } from '#postgres/conf/archiver';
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
    /** The tool that alone gets the archived WAL, so that ours can only come by the stream. */
    readonly otherArchiver?: string;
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
}

const QUESTION = `
  SELECT (SELECT system_identifier::text FROM pg_control_system()) AS identifier,
         CASE WHEN pg_is_in_recovery() THEN pg_is_wal_replay_paused() END AS "isPaused",
         CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_flush_lsn()::text END AS flushed,
         CASE WHEN NOT pg_is_in_recovery() THEN pg_walfile_name(pg_current_wal_flush_lsn()) END AS segment,
         current_setting('archive_mode') AS mode`;

export async function questionServer(
  session: Session,
  slot: string | undefined,
  isStreamExpected?: boolean,
): Promise<ServerAnswers> {
  const { identifier, isPaused, flushed, segment, mode } = await session.one<Row>(QUESTION);
  const present = await readArchiverSettings(session);
  const hasCommand = present.command + present.library !== '';
  const { other, bypassesUs } = recogniseArchiver(present);
  const otherArchiver = bypassesUs ? other : undefined;
  const archiving =
    mode === 'off' ? 'archive_mode is off' : hasCommand ? 'on' : 'archive_command is empty';
  return {
    // SQL shows the unsigned identifier as a signed number.
    systemIdentifier: BigInt.asUintN(64, BigInt(identifier)),
    isPaused: isPaused === true,
    primary:
      flushed === null || segment === null
        ? null
        : {
            timeline: timelineOfName(segment),
            flushed: parseLsn(flushed),
            archiving,
            otherArchiver,
          },
    // This waits for a stream to pass `flushed`, so what that has stored can be counted on.
    stream: await probeStream(session, slot, bypassesUs || isStreamExpected),
    archiver: await readArchiverState(session),
  };
}
