import * as v from 'valibot';

import { SECOND } from '#common/units';

export const STREAM_STATES = ['streaming', 'behind', 'stopped', 'lost'] as const;

/** How the stream of a cluster's WAL is doing, by its slot on the primary. */
export const StreamStatusSchema = v.object({
  slot: v.string(),
  state: v.picklist(STREAM_STATES),
  /** Commits wait for it, or for a quorum that it is in. */
  synchronous: v.boolean(),
  /** The WAL that the slot keeps for it. */
  lagBytes: v.nullable(v.number()),
  /** When the repository was last seen to have all commits up to then. */
  storedUntil: v.nullable(v.string()),
  /** While it is streaming: how long a commit was not in the repository, when last measured. */
  delaySeconds: v.nullable(v.number()),
  /** Why it is not, if its agent knows. */
  problem: v.nullable(v.string()),
});

export type StreamStatus = v.InferOutput<typeof StreamStatusSchema>;

/** A measurement that is older than this no longer stands for now. */
const FRESH = 30 * SECOND;

/** An idle cluster stores nothing, and yet can be restored up to the last look at its stream. */
export function streamedUntil(
  stored: string | null,
  stream: StreamStatus | null | undefined,
): string | null {
  const until = stream?.storedUntil;
  return stored !== null && until && until > stored ? until : stored;
}

/** How many seconds of commits would be lost with the host now. Null when nothing can be restored. */
export function secondsAtRisk(
  recoverableUntil: string | null,
  stream: StreamStatus | null | undefined,
  now: number,
): number | null {
  if (recoverableUntil === null) return null;
  const age = Math.max(0, now - Date.parse(recoverableUntil));
  const isCurrent = stream?.storedUntil && stream.storedUntil <= recoverableUntil && age < FRESH;
  return Math.round(10 * ((isCurrent ? stream.delaySeconds : null) ?? age / SECOND)) / 10;
}
