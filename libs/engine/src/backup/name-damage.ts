import type { DamagedPage, PageDamage } from '#catalog/page-damage';
import { PgmusterError } from '#common/errors';
import { inDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { expandSettings } from '#postgres/client/conninfo';
import { Session } from '#postgres/client/session';
import { databaseFileOf } from '#postgres/cluster/data-directory';

import type { Surroundings } from '../operation.js';

type Names = Omit<DamagedPage, 'file' | 'block'>;

/** A TOAST table, and its index, are named by the table whose long values they hold. */
const RELATION = `
  WITH found AS (SELECT oid, relkind, coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = c.oid), oid) AS heap
    FROM pg_class c WHERE pg_relation_filenode(oid) = $1 AND relisshared = $2)
  SELECT coalesce((SELECT oid FROM pg_class WHERE reltoastrelid = heap), heap)::regclass::text AS table,
    CASE WHEN relkind = 'i' THEN oid::regclass::text END AS index
  FROM found`;

/**
 * Adds to each damaged page its database and table, as the server names them now. The backup does
 * not depend on it: where the server cannot be asked, a page keeps the names that were found so far.
 */
export async function nameDamage(
  surroundings: Surroundings,
  primary: Session,
  connection: ConnectionSettings,
  damage: PageDamage | null,
): Promise<PageDamage | null> {
  if (!damage) return null;
  const names = new Map<string, Names>();
  const files = new Set(damage.pages.map(({ file }) => file));

  for (const [oid, ofDatabase] of Map.groupBy(files, (file) => databaseFileOf(file)?.database)) {
    if (oid === undefined) continue;
    try {
      const [found] = await primary.query<{ database: string }>(
        'SELECT datname AS database FROM pg_database WHERE oid = $1',
        [oid],
      );
      for (const file of ofDatabase) names.set(file, { ...found });

      // What all databases share has the OID 0, and any of them can name it.
      const settings = found && inDatabase(await expandSettings(connection), found.database);
      await using own = settings && (await Session.open(settings, surroundings));
      for (const file of ofDatabase) {
        const [relation] = await (own ?? primary).query<{ table: string; index: string | null }>(
          RELATION,
          [databaseFileOf(file)!.filenode, oid === 0],
        );
        if (!relation) continue;
        const { table, index } = relation;
        names.set(file, { ...found, table, ...(index !== null && { index }) });
      }
    } catch (error) {
      surroundings.signal.throwIfAborted();
      if (!(error instanceof PgmusterError)) throw error;
      surroundings.log('notice', `a damaged page's table cannot be named: ${error.message}`);
    }
  }
  return { ...damage, pages: damage.pages.map((page) => ({ ...page, ...names.get(page.file) })) };
}
