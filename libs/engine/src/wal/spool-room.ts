import { MIB } from '#common/units';

const AHEAD_BYTES = 128 * MIB;
const MAX_AHEAD = 32;

export interface SpoolRoom {
  /** How many segments may wait in the spool or be on their way. At 0 it gives up those that it has. */
  readonly ahead: number;
  /** Whether the volume is too full for all that the spool would like to hold. */
  readonly isShort: boolean;
}

/**
 * The spool's share of pg_wal's volume. It leaves a reserve for what the server writes by itself,
 * such as the first segments of a new timeline, and takes at most half of the rest.
 */
export function spoolRoom(freeBytes: number, waiting: number, segmentSize: number): SpoolRoom {
  const wanted = Math.max(2, Math.min(MAX_AHEAD, AHEAD_BYTES / segmentSize));
  const spare = (freeBytes - Math.max(4 * segmentSize, 64 * MIB)) / segmentSize;
  const ahead = spare < 0 ? 0 : Math.min(wanted, Math.floor((spare + waiting) / 2));
  return { ahead, isShort: ahead < wanted };
}
