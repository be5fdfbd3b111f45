import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { isDeepStrictEqual } from 'node:util';

import { sql, type Kysely } from 'kysely';

import { productVersion } from '#common/installation';

import type { Database } from '../database/database.js';
import { MIGRATIONS } from '../database/migrations.js';
import type { Tables } from '../database/schema.js';
import type { Copy, Part, SavedTable } from './copy-format.js';
import type { CopyStore, Keys, StoredCopy } from './copy-store.js';
import { allParts, columnsOf, readRows, usePortableText, watchedDigest } from './dump.js';
import { TABLES } from './tables.js';

export interface TakenCopy {
  readonly copy: Copy;
  readonly digest: string;
  /** The ids of the rows of `unsavedParts` whose changes it holds. */
  readonly changes: readonly string[];
}

/**
 * Reads the database at one moment, and stores the parts of history that `base` does not have as
 * they are now. The copy itself is left for the caller to store.
 */
export async function takeCopy(
  database: Database,
  store: CopyStore,
  keys: Keys,
  base: StoredCopy | undefined,
): Promise<TakenCopy> {
  const migrations = Object.keys(MIGRATIONS).sort();
  const reusable = base && isDeepStrictEqual(base.migrations, migrations) ? base : undefined;
  const sound = reusable ? await soundParts(store, reusable) : new Set<string>();

  const reading = database.transaction().setIsolationLevel('repeatable read');
  return reading.execute(async (snapshot) => {
    const savedAt = Date.now();
    const digest = await watchedDigest(snapshot);
    await usePortableText(snapshot);
    const changes = await snapshot.selectFrom('unsavedParts').selectAll().execute();
    const { serverId, predecessors } = await snapshot
      .selectFrom('selfBackup')
      .select(['serverId', 'predecessors'])
      .executeTakeFirstOrThrow();

    const tables: SavedTable[] = [];
    for (const [name, keeping] of TABLES) {
      if (keeping.as === 'left out') continue;
      const columns = (await columnsOf(snapshot, name)).map((column) => column.name);
      if (keeping.as === 'whole') {
        tables.push({ name, columns, rows: await readRows(snapshot, name, columns), parts: [] });
        continue;
      }

      const earlier = reusable?.tables.find(
        (table) => table.name === name && isDeepStrictEqual(table.columns, columns),
      );
      const stale = earlier
        ? [
            ...changes.filter((one) => one.tableName === name).map(({ part }) => Number(part)),
            ...earlier.parts.filter((part) => !sound.has(part.name)).map(({ index }) => index),
          ]
        : await allParts(snapshot, name);
      const table = { name, columns, rows: [], parts: earlier?.parts ?? [] };
      tables.push({ ...table, parts: await renew(snapshot, table, new Set(stale), store, keys) });
    }

    const origin = { host: hostname(), version: productVersion(), serverId, predecessors };
    return {
      copy: { id: randomUUID(), savedAt, ...origin, migrations, tables },
      digest,
      changes: changes.map(({ id }) => id),
    };
  });
}

/**
 * Whether a later pgmuster has migrated the database since this one started. A copy made here would
 * lack its new tables and columns, and a recovery would not know.
 */
export async function isOutdated(database: Kysely<Tables>): Promise<boolean> {
  const { rows } = await sql<{ name: string }>`SELECT name FROM pgmuster.kysely_migration`.execute(
    database,
  );
  return rows.some(({ name }) => !Object.hasOwn(MIGRATIONS, name));
}

/** The parts that the store has. Each copy reads another one back, so that damage is found and mended. */
async function soundParts(store: CopyStore, base: StoredCopy): Promise<Set<string>> {
  const names = await store.partNames();
  const parts = base.tables.flatMap((table) => table.parts);
  const tried = parts[base.number % parts.length];
  if (tried && !(await store.readPart(tried.name, base.keys))) names.delete(tried.name);
  return names;
}

/** The parts of a table, with the `stale` ones stored anew. One that has no rows left is dropped. */
async function renew(
  snapshot: Kysely<Tables>,
  { name, columns, parts: earlier }: SavedTable,
  stale: ReadonlySet<number>,
  store: CopyStore,
  keys: Keys,
): Promise<Part[]> {
  const parts = earlier.filter(({ index }) => !stale.has(index));
  for (const index of stale) {
    const rows = await readRows(snapshot, name, columns, index);
    if (rows.length === 0) continue;
    parts.push({ index, name: await store.putPart(rows, keys), rows: rows.length });
  }
  return parts.sort((a, b) => a.index - b.index);
}
