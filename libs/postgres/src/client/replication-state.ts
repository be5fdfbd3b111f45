import { parseLsn, type Lsn } from '../wal/lsn.js';
import type { Session } from './session.js';

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** How a standby follows the server that it streams from. */
export interface ReplicationState {
  readonly isPaused: boolean;
  /** recovery_min_apply_delay, unless that is 0. */
  readonly delay: string | null;
  /** "hidden" when the role lacks pg_read_all_stats. */
  readonly receiver: 'streaming' | 'hidden' | 'absent';
  readonly upstream: Address | undefined;
  readonly replayed: Lsn;
  /** The end of the upstream server's WAL, as last heard. */
  readonly heard: Lsn;
}

interface Row {
  readonly paused: boolean;
  readonly delay: string | null;
  readonly pid: number | null;
  readonly status: string | null;
  readonly host: string | null;
  readonly port: number | null;
  readonly replayed: string;
  readonly heard: string;
}

/** Undefined for a server that is not in recovery. */
export async function readReplicationState(
  session: Session,
): Promise<ReplicationState | undefined> {
  const [row] = await session.query<Row>(
    `SELECT pg_is_wal_replay_paused() AS paused, nullif(current_setting('recovery_min_apply_delay'), '0') AS delay,
            pid, status, sender_host AS host, sender_port AS port, pg_last_wal_replay_lsn()::text AS replayed,
            greatest(latest_end_lsn, pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn())::text AS heard
       FROM (SELECT) AS one LEFT JOIN pg_stat_wal_receiver ON true WHERE pg_is_in_recovery()`,
  );
  if (!row) return undefined;

  const { paused, delay, pid, status, host, port } = row;
  return {
    isPaused: paused,
    delay,
    receiver:
      status === 'streaming' ? status : pid !== null && status === null ? 'hidden' : 'absent',
    upstream: host && port ? { host, port } : undefined,
    replayed: parseLsn(row.replayed),
    heard: parseLsn(row.heard),
  };
}
