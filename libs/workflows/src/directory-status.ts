import * as v from 'valibot';

import { SERVER_STATES } from '#catalog/health/evidence';
import type { PatroniStatus } from '#catalog/membership';

/** How a data directory stands now: an agent's own of a cluster, or that of a copy which it has made. */
export const DirectoryStatusSchema = v.object({
  pgdata: v.string(),
  isCopy: v.boolean(),
  state: v.picklist(SERVER_STATES),
  /** It follows a primary when it runs. */
  isStandby: v.boolean(),
  /** Null while no server runs there. */
  port: v.nullable(v.number()),
  /** Its socket directory, or else an address that it listens on. */
  listensOn: v.nullable(v.string()),
  /** The restore that has made what it holds. */
  restore: v.nullable(
    v.object({
      /** Null for a restore on the command line. */
      workflowId: v.nullable(v.string()),
      hasOpened: v.boolean(),
      hasLandedWrong: v.boolean(),
    }),
  ),
  /** The cluster that an undo would put back. */
  kept: v.nullable(v.object({ since: v.pipe(v.string(), v.isoTimestamp()), bytes: v.number() })),
});

export type DirectoryStatus = v.InferOutput<typeof DirectoryStatusSchema>;

export const WAYS_ON = ['open', 'start', 'undo'] as const;
export type WayOn = (typeof WAYS_ON)[number];

/** What is worth offering for a directory. The agent decides anew when it is asked. */
export function waysOn(
  { isCopy, state, isStandby, restore, kept }: DirectoryStatus,
  patroni: Pick<PatroniStatus, 'member' | 'paused' | 'restore'> | null,
): WayOn[] {
  const isSound = restore !== null && !restore.hasLandedWrong && !isStandby;
  const claim = isCopy ? null : (patroni?.restore ?? null);
  const isRestoredLeader = claim !== null && claim.member === patroni!.member && isSound;
  // Patroni starts its servers itself. While a restore has paused it, its replicas have the old rows.
  const isOursToStart = isCopy || !patroni || (claim ? isRestoredLeader : patroni.paused);

  const offers: Record<WayOn, boolean> = {
    // A leader that was opened by hand still lacks its replicas, and Patroni is still paused.
    open: (isSound && state === 'paused') || (isRestoredLeader && state === 'primary'),
    start: state === 'stopped' && !restore?.hasLandedWrong && isOursToStart,
    undo: kept !== null,
  };
  return WAYS_ON.filter((way) => offers[way]);
}
