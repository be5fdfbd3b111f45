/** From `at` on, in milliseconds since 1970, that generation was the current one. */
export interface Turn {
  readonly generation: number;
  readonly at: number;
}

/** The generation that a repository is made with. Each pg_upgrade begins the next. */
export const FIRST_GENERATION = 1;

/** `turns` is oldest first. */
export function currentGeneration(turns: readonly Turn[]): number {
  return turns.at(-1)?.generation ?? FIRST_GENERATION;
}
