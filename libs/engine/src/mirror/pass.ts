import { hash } from 'node:crypto';

import type { Log } from '#common/log';
import type { Route } from '#repository/copying/route';
import type { Listed } from '#storage/capabilities';
import type { ObjectStore } from '#storage/object-store';

/** One run from a repository to its mirror, and what it has done so far. */
export interface Pass extends Route {
  readonly log: Log;
  /** It only finds out what it would copy. */
  readonly isDry: boolean;
  /** It compares everything, whatever earlier runs have noted. */
  readonly recheck: boolean;
  readonly backups: string[];
  readonly walFiles: string[];
  /** Why something of the source has not been copied. */
  readonly problems: string[];
}

export function digestOf(value: unknown): string {
  return hash('sha256', JSON.stringify(value), 'base64url');
}

export type Tagged = Pick<Listed, 'key' | 'tag'>;

/** A prefix that holds few objects, each with a tag that changes when it does. */
export async function listTagged(store: ObjectStore, prefix: string): Promise<Tagged[]> {
  const listed = await store.capabilities.partialListing?.listFrom(prefix);
  if (listed) return listed.flatMap(({ key, tag }) => (key.endsWith('/') ? [] : { key, tag }));
  return Promise.all(
    (await store.list(prefix)).map(async (key) => {
      const info = await store.stat(key);
      return { key, tag: `${info?.size} ${info?.modifiedAt}` };
    }),
  );
}
