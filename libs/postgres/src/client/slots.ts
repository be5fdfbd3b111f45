import { formatLsn, parseLsn } from '../wal/lsn.js';
import type { Session } from './session.js';

export interface SlotState {
  readonly isPhysical: boolean;
  /** A receiver uses it, or its companion. */
  readonly isActive: boolean;
  /** The server has removed WAL that the slot was to keep. */
  readonly isLost: boolean;
  /** Commits wait for its receiver, or for a quorum that it is in. Null if this role may not know. */
  readonly isSynchronous: boolean | null;
  /** From where it keeps WAL: the last position that its receiver has reported. */
  readonly position: number | null;
  /** How far the server has flushed its WAL. Null on a standby. */
  readonly serverEnd: number | null;
}

/**
 * A receiver that reports no flush cannot move a slot that it uses, and nobody else may. So it uses
 * a temporary slot of this name, which shows that it runs, and moves its own with `advanceSlot`.
 */
export function companionOf(slot: string): string {
  return `${slot.slice(0, 54)}_receiver`;
}

/** PostgreSQL 12 has no wal_status. */
const SLOT = `
  SELECT slot_type = 'physical' AS "isPhysical", restart_lsn::text AS position,
    active OR EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $2 AND temporary) AS "isActive",
    coalesce(to_jsonb(s) ->> 'wal_status' = 'lost', false) AS "isLost",
    (SELECT sync_state IN ('sync', 'quorum') FROM pg_stat_replication WHERE pid = active_pid) AS "isSynchronous",
    CASE WHEN NOT pg_is_in_recovery() THEN pg_current_wal_flush_lsn()::text END AS "serverEnd"
  FROM pg_replication_slots s WHERE slot_name = $1`;

export async function readSlot(session: Session, name: string): Promise<SlotState | undefined> {
  type Row = Omit<SlotState, 'position' | 'serverEnd'> &
    Record<'position' | 'serverEnd', string | null>;
  const [row] = await session.query<Row>(SLOT, [name, companionOf(name)]);
  const numberOf = (lsn: string | null): number | null =>
    lsn === null ? null : Number(parseLsn(lsn));
  return row && { ...row, position: numberOf(row.position), serverEnd: numberOf(row.serverEnd) };
}

/** It keeps WAL from the start, and not only once its receiver has reported. */
export async function createSlot(session: Session, name: string): Promise<void> {
  await session.query('SELECT pg_create_physical_replication_slot($1, true)', [name]);
}

/** False if there is none. Fails if it is in use. */
export async function dropSlot(session: Session, name: string): Promise<boolean> {
  const dropped = await session.query(
    `SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = $1 AND slot_type = 'physical'`,
    [name],
  );
  return dropped.length > 0;
}

/** Moves an idle slot on, never back. False if it is gone or lost. */
export async function advanceSlot(session: Session, name: string, to: number): Promise<boolean> {
  const rows = await session.query(
    `SELECT CASE WHEN restart_lsn < $2 THEN pg_replication_slot_advance(slot_name, $2) END
     FROM pg_replication_slots s WHERE slot_name = $1 AND restart_lsn IS NOT NULL
       AND to_jsonb(s) ->> 'wal_status' IS DISTINCT FROM 'lost'`,
    [name, formatLsn(BigInt(to))],
  );
  return rows.length > 0;
}
