import { MINUTE } from '#common/units';

/** How long a replica may replay nothing while it has yet to reach its leader. */
export const STALL = 5 * MINUTE;

const MAX_STARTS = 3;

/** A rebuilt replica that has yet to reach its leader. The times are in milliseconds. */
export interface ReplicaProgress {
  readonly downFor: number;
  readonly stillFor: number;
  /** Patroni has looked at its server at least once within this. */
  readonly loop: number;
  /** Patroni has permanent logical slots. It stops a replica to copy them there, even in a pause. */
  readonly copiesSlots: boolean;
  /** How often it has been started again. */
  readonly starts: number;
}

export function judgeReplica({
  downFor,
  stillFor,
  loop,
  copiesSlots,
  starts,
}: ReplicaProgress): 'wait' | 'start again' | 'stopped' | 'stalled' {
  // Patroni may stop it for a rewind that turns out not to be needed.
  const isDown = downFor > 3 * loop;
  if (stillFor > STALL) return isDown ? 'stopped' : 'stalled';
  if (!isDown) return 'wait';
  return copiesSlots && starts < MAX_STARTS ? 'start again' : 'stopped';
}
