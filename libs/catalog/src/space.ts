import * as v from 'valibot';

import { sum } from '#common/units';

const Bytes = v.pipe(v.number(), v.finite(), v.minValue(0));

/** What a repository takes, as its store counts bytes: after compression and encryption. */
export const SpaceSchema = v.object({
  /** Packs, manifests and server logs, also of backups that have not finished. */
  backupBytes: Bytes,
  /** Archived, saved and streamed WAL, and the timelines' history files. */
  walBytes: Bytes,
  /** Records, indexes, settings and the reserve. */
  otherBytes: Bytes,
});

export type Space = v.InferOutput<typeof SpaceSchema>;

/** An agent's last measurement of a cluster's repository, or of one of its mirrors. */
export const MeasuredSpaceSchema = v.object({
  ...SpaceSchema.entries,
  mirror: v.nullable(v.string()),
  ageSeconds: v.pipe(v.number(), v.finite(), v.minValue(0)),
});

export type MeasuredSpace = v.InferOutput<typeof MeasuredSpaceSchema>;

export function withTotal({ backupBytes, walBytes, otherBytes }: Space): Space & Total {
  return { totalBytes: backupBytes + walBytes + otherBytes, backupBytes, walBytes, otherBytes };
}

export interface Total {
  readonly totalBytes: number;
}

/** As 2026-03-04. Days are those of UTC, so that every host counts alike. */
export function dayOf(instant: number): string {
  return new Date(instant).toISOString().slice(0, 10);
}

export function addSpaces(spaces: readonly Space[]): Space {
  return {
    backupBytes: sum(spaces, ({ backupBytes }) => backupBytes),
    walBytes: sum(spaces, ({ walBytes }) => walBytes),
    otherBytes: sum(spaces, ({ otherBytes }) => otherBytes),
  };
}
