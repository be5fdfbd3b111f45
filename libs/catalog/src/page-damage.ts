import * as v from 'valibot';

/** A record names at most this many pages. */
export const MAX_NAMED_PAGES = 100;

export const PageDamageSchema = v.object({
  count: v.number(),
  /** `block` counts through all files of the relation, as PostgreSQL's messages do. */
  pages: v.array(v.object({ file: v.string(), block: v.number() })),
});

export type PageDamage = v.InferOutput<typeof PageDamageSchema>;

/** One sentence for each named page, and one for the rest. */
export function describeDamage(damage: PageDamage | null | undefined): string[] {
  if (!damage) return [];

  const named = damage.pages.map(
    ({ file, block }) => `invalid page checksum in file "${file}", block ${block}`,
  );
  const rest = damage.count - named.length;
  return rest > 0 ? [...named, `invalid page checksum in each of ${rest} more pages`] : named;
}
