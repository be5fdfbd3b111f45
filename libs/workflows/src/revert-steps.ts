import * as v from 'valibot';

import { parsePeriod } from '#catalog/event';
import { CONFLICT_CHOICES } from '#catalog/revert';
import { formatIsoTime } from '#common/time';

import { defineJob, type CallOf, type StepTraits } from './declaration.js';
import { Nothing, tableEntries } from './params.js';

const Revert = v.object({
  ...tableEntries('revert'),
  database: v.string(),
  onConflict: v.optional(v.picklist(CONFLICT_CHOICES)),
  lockTimeout: v.optional(v.string()),
  /** After this moment, in milliseconds since 1970, the agent no longer begins to write. */
  deadline: v.number(),
});
export type RevertParams = v.InferOutput<typeof Revert>;

export const REVERT_JOBS = {
  'revert.revert': defineJob(Revert, { role: 'admin', fullSpeed: true, heals: true }),
  'revert.cleanup': defineJob(Nothing, { role: 'admin', redo: 'always' }),
};

/** The data is wrong until the revert has run, so it does not wait behind a backup. */
export function revertSteps(
  params: RevertParams,
): Array<CallOf<typeof REVERT_JOBS> & Partial<StepTraits>> {
  return [
    { job: 'revert.revert', params, urgent: true },
    { job: 'revert.cleanup', params: {}, urgent: true, always: true },
  ];
}

/**
 * Gives a span two fixed ends. An age such as "2h", or an open end, would otherwise pick other
 * transactions for the revert than for its preview, and others again for a job that runs twice.
 */
export function withFixedSpan<Fields extends { since?: string; until?: string }>(
  fields: Fields,
  options: { needsOffset: boolean },
): Fields {
  if (fields.since === undefined) return fields;
  const { since, until = Infinity } = parsePeriod(fields, options);
  // A typed time includes its last millisecond, and the end of a period is the first that is left out.
  const last = Math.min(until - 1, Math.max(since, Date.now()));
  return { ...fields, since: formatIsoTime(since), until: formatIsoTime(last) };
}
