import * as v from 'valibot';

import { TimelineSummarySchema } from './windows.js';

/** From `at` on, in milliseconds since 1970, that generation was the current one. */
export interface Turn {
  readonly generation: number;
  readonly at: number;
}

/** The generation that a repository is made with. Each pg_upgrade begins the next. */
export const FIRST_GENERATION = 1;

/** A sentence for every hint about a cluster that the repository does not know. */
export const AFTER_PG_UPGRADE =
  'If it has been through pg_upgrade, run "pgmuster init --after-pg-upgrade" for it.';

/** `turns` is oldest first. */
export function currentGeneration(turns: readonly Turn[]): number {
  return turns.at(-1)?.generation ?? FIRST_GENERATION;
}

/** What the choice of a generation rests on. */
export interface GenerationEvidence {
  readonly turns: readonly Turn[];
  /** For each generation, the latest moment of which it has WAL or a backup; 0 if it has neither. */
  readonly activeUntil: ReadonlyMap<number, number>;
  /** The cluster that the caller knows as its own, if that is one of the generations. */
  readonly local?: { readonly generation: number; readonly isRunning: boolean };
}

export type GenerationChoice =
  | { readonly generation: number }
  /** The current generation, and then those whose clusters have been heard of since. */
  | { readonly disputed: readonly number[] };

/**
 * The generations whose clusters have written WAL since the current one last did. Either the upgrade
 * was taken back and no backup has shown that yet, or somebody has only started an old cluster.
 */
export function rivalsOf({ turns, activeUntil }: GenerationEvidence): number[] {
  const current = currentGeneration(turns);
  const lastHeard = Math.max(turns.at(-1)?.at ?? 0, activeUntil.get(current) ?? 0);
  return [...activeUntil].flatMap(([number, time]) =>
    number !== current && time > lastHeard ? number : [],
  );
}

/** The generation that has a moment. Without a time, the moment is the latest. */
export function generationAt(evidence: GenerationEvidence, time = Infinity): GenerationChoice {
  const { turns, activeUntil, local } = evidence;
  const before = turns.filter(({ at }) => at <= time);
  const then = currentGeneration(before);
  if (time <= (activeUntil.get(then) ?? 0)) return { generation: then };

  // A turn back to an older cluster is noted by its next backup, and so some time after it happened.
  const next = turns[before.length];
  if (next) {
    const isTakenBack =
      next.generation === FIRST_GENERATION ||
      before.some(({ generation }) => generation === next.generation);
    return { generation: isTakenBack ? next.generation : then };
  }

  const candidates = [then, ...rivalsOf(evidence)];
  if (local && (local.isRunning || candidates.includes(local.generation))) {
    return { generation: local.generation };
  }
  return candidates.length === 1 ? { generation: then } : { disputed: candidates };
}

/** The generations that were the current one at some time from `since` until before `until`. */
export function generationsDuring(
  turns: readonly Turn[],
  since: number,
  until = Infinity,
): number[] {
  const first = currentGeneration(turns.filter(({ at }) => at <= since));
  const later = turns.filter(({ at }) => at > since && at < until);
  return [...new Set([first, ...later.map(({ generation }) => generation)])];
}

/** A generation as `--json`, the agents and the API show it. */
export const GenerationSummarySchema = v.object({
  generation: v.number(),
  majorVersion: v.number(),
  systemIdentifier: v.string(),
  /** When it last became the current one. Null for a first generation that never had to. */
  since: v.nullable(v.string()),
  current: v.boolean(),
  timelines: v.array(TimelineSummarySchema),
});
export type GenerationSummary = v.InferOutput<typeof GenerationSummarySchema>;

export function nameGeneration(generation: number, majorVersion: number): string {
  return `generation ${generation} (PostgreSQL ${majorVersion})`;
}
