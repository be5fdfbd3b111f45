import { PgmusterError } from '#common/errors';
import { parseLsn } from '#postgres/wal/lsn';

/** A position in the WAL, and how many items at that position earlier pages had. */
export const EVENT_CURSOR = /^([0-9A-F]{1,8})-([0-9A-F]{1,8})\.(\d{1,9})$/;

export interface EventPage<T> {
  readonly items: T[];
  /** How many come after them. */
  readonly older: number;
  readonly nextCursor: string | null;
}

/**
 * A page of a list that goes from the newest position in the WAL to the oldest. What commits between
 * two pages does not shift the second. Items without a position are counted from the list's start.
 */
export function pageOfEvents<T extends object>(
  all: ReadonlyArray<T & { readonly lsn?: string }>,
  { cursor, limit }: { cursor?: string; limit: number },
): EventPage<T> {
  const placeOf = ({ lsn = '0/0' }: { lsn?: string }): string => lsn;
  let start = 0;
  if (cursor !== undefined) {
    const [, high, low, taken] = EVENT_CURSOR.exec(cursor) ?? [];
    if (taken === undefined) {
      throw new PgmusterError(
        'INVALID_ARGUMENT',
        'cursor must be the nextCursor of an earlier page',
        { hint: 'Leave it out for the first page.' },
      );
    }
    const lsn = parseLsn(`${high}/${low}`);
    const newer = all.filter((item) => parseLsn(placeOf(item)) > lsn).length;
    const same = all.filter((item) => parseLsn(placeOf(item)) === lsn).length;
    start = newer + Math.min(same, Number(taken));
  }

  const items = all.slice(start, start + limit);
  const end = start + items.length;
  if (end === all.length) return { items, older: 0, nextCursor: null };
  const last = placeOf(all[end - 1]!);
  const taken = end - all.findIndex((item) => placeOf(item) === last);
  return { items, older: all.length - end, nextCursor: `${last.replace('/', '-')}.${taken}` };
}
