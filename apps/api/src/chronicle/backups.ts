import { sql, type Kysely } from 'kysely';

import type { CatalogChange } from '#workflows/reports';

import type { Tables } from '../database/schema.js';
import { storable } from './runs.js';

/** Notes what an agent says of a catalog. A backup that is deleted keeps what was last known of it. */
export async function chronicleBackups(
  database: Kysely<Tables>,
  { cluster, base, backups, removed }: CatalogChange,
): Promise<void> {
  const column = <T>(valueOf: (backup: (typeof backups)[number]) => T): T[] => backups.map(valueOf);
  const ids = column(({ id }) => id);
  const isGone =
    base === null ? sql`id NOT IN (SELECT unnest(${ids}::text[]))` : sql`id = ANY (${removed})`;

  // Only new rows are inserted, since each attempt would use up a number of the sequence.
  await sql`
    WITH told AS (
      SELECT *, status IN ('DELETING', 'DELETED') AS is_deleted FROM unnest(
        ${ids}::text[], ${column(({ mode }) => mode)}::text[], ${column(({ status }) => status)}::text[],
        ${column(({ startedAt }) => startedAt)}::timestamptz[], ${column(({ endedAt }) => endedAt)}::timestamptz[],
        ${column(({ storedBytes }) => storedBytes)}::float8[], ${column(({ problem }) => storable(problem))}::text[]
      ) AS t (id, mode, status, started_at, ended_at, stored_bytes, problem)
    ), deleted AS (
      UPDATE pgmuster.chronicle_backups SET is_deleted = true
       WHERE cluster = ${cluster} AND NOT is_deleted AND (${isGone} OR id IN (SELECT id FROM told WHERE is_deleted))
    ), changed AS (
      UPDATE pgmuster.chronicle_backups b
         SET (mode, status, started_at, ended_at, stored_bytes, problem, is_deleted) =
             (t.mode, t.status, t.started_at, t.ended_at, t.stored_bytes, t.problem, false)
        FROM told t
       WHERE b.cluster = ${cluster} AND b.id = t.id AND NOT t.is_deleted
         AND (b.status, b.started_at, b.stored_bytes, b.problem, b.is_deleted) IS DISTINCT FROM
             (t.status, t.started_at, t.stored_bytes, t.problem, false)
    )
    INSERT INTO pgmuster.chronicle_backups (cluster, id, mode, status, started_at, ended_at, stored_bytes, problem, is_deleted)
    SELECT ${cluster}, t.* FROM told t
     WHERE NOT EXISTS (SELECT FROM pgmuster.chronicle_backups WHERE cluster = ${cluster} AND id = t.id)
    ON CONFLICT DO NOTHING`.execute(database);
}
