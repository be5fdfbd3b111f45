import type { PipeTransform } from '@nestjs/common';

import { isGroupName } from '../auth/person.js';
import { invalidRequest } from '../http/problem.js';
import { sequenceCursor, type Page, type PageQuery } from '../http/paging.js';

/** For the name of a group or a person in a path. The provider chooses those, so almost any text will do. */
export const PROVIDER_NAME_PIPE: PipeTransform<string, string> = {
  transform(name) {
    if (isGroupName(name)) return name;
    throw invalidRequest('a name has up to 300 characters, and no control character');
  },
};

/** Such a name does not fit into a cursor, so these short lists are paged by position. */
export function pageByPosition<T>(all: readonly T[], query: PageQuery): Page<T> {
  const start = Number(sequenceCursor(query) ?? 0);
  const end = start + query.limit;
  return { items: all.slice(start, end), nextCursor: end < all.length ? String(end) : null };
}
