import * as v from 'valibot';

import { MINUTE } from '#common/units';

/** With less than this share of a volume free, health warns that the kept cluster may go. */
const WARN_BELOW = 0.15;
const GIVE_UP_BELOW = 0.1;
/** For so long at least, the warning stands before the cluster goes. */
export const KEPT_NOTICE = 10 * MINUTE;

const VolumeSchema = v.object({
  /** A folder of the kept cluster on it. */
  path: v.string(),
  /** From 0 to 1. */
  freeShare: v.number(),
});
export type KeptVolume = v.InferOutput<typeof VolumeSchema>;

/** The fullest volume of a cluster that a restore has replaced, once its room is getting short. */
export const KeptShortageSchema = v.object({
  ...VolumeSchema.entries,
  /** The kept cluster's size. */
  bytes: v.number(),
  /** The agent does not give it up before this time. */
  safeUntil: v.pipe(v.string(), v.isoTimestamp()),
});
export type KeptShortage = v.InferOutput<typeof KeptShortageSchema>;

export type KeptVerdict =
  | { readonly action: 'keep' }
  | { readonly action: 'warn' | 'give up'; readonly volume: KeptVolume };

/** `warnedFor` is how long the warning has stood without a break. */
export function judgeKeptRoom(volumes: readonly KeptVolume[], warnedFor: number): KeptVerdict {
  const [volume] = volumes
    .filter(({ freeShare }) => freeShare < WARN_BELOW)
    .sort((a, b) => a.freeShare - b.freeShare);
  if (!volume) return { action: 'keep' };
  const isDue = volume.freeShare < GIVE_UP_BELOW && warnedFor >= KEPT_NOTICE;
  return { action: isDue ? 'give up' : 'warn', volume };
}
