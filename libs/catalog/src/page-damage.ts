import * as v from 'valibot';

/** A record names at most this many pages. */
export const MAX_NAMED_PAGES = 100;

const DamagedPageSchema = v.object({
  file: v.string(),
  /** It counts through all files of the relation, as PostgreSQL's messages do. */
  block: v.number(),
  /** The names are unset where the server could not be asked, and in a backup by 0.2.0 or older. */
  database: v.optional(v.string()),
  table: v.optional(v.string()),
  /** Set if the page is of one of the table's indexes, and so holds no rows. */
  index: v.optional(v.string()),
});

export type DamagedPage = v.InferOutput<typeof DamagedPageSchema>;

export const PageDamageSchema = v.object({
  count: v.number(),
  pages: v.array(DamagedPageSchema),
});

export type PageDamage = v.InferOutput<typeof PageDamageSchema>;

function describePage({ file, block, database, table, index }: DamagedPage): string {
  const words = [
    `invalid page checksum in file "${file}", block ${block}`,
    index && `index ${index}`,
    table && `table ${table}`,
    database && `database "${database}"`,
  ];
  // A name may hold a line break.
  return words
    .filter(Boolean)
    .join(', of ')
    .replace(/\p{Cc}/gu, ' ');
}

/** One sentence for each named page, and one for the rest. */
export function describeDamage(damage: PageDamage | null | undefined): string[] {
  if (!damage) return [];

  const named = damage.pages.map(describePage);
  const rest = damage.count - named.length;
  return rest > 0 ? [...named, `invalid page checksum in each of ${rest} more pages`] : named;
}
