import { randomBytes, randomUUID } from 'node:crypto';

import { PgmusterError } from '#common/errors';
import { KIB } from '#common/units';

import { formatLocation } from './location.js';
import type { ObjectStore } from './object-store.js';

/** Some stores accept a conditional write and ignore its condition. Only trying tells. */
export async function assertExclusiveCreate(store: ObjectStore): Promise<void> {
  const key = `.probe-${randomUUID()}`;
  // Large enough to be given the storage class, which the store may refuse.
  const content = randomBytes(128 * KIB);
  try {
    const isExclusive =
      (await store.create(key, content)) && !(await store.create(key, Buffer.alloc(1)));
    if (isExclusive && (await store.get(key))?.equals(content)) return;
  } finally {
    await store.delete([key]);
  }

  throw new PgmusterError(
    'UNSUPPORTED_STORAGE',
    'the storage overwrites an object that it is told to keep',
    {
      facts: { path: formatLocation(store.location) },
      hint: 'Two writers could then undo each other. Use an S3 store that honours If-None-Match, or a file system with hard links.',
    },
  );
}
