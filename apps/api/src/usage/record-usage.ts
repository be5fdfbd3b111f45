import { sql, type Kysely } from 'kysely';

import { dayOf } from '#catalog/space';
import { SECOND } from '#common/units';
import type { Heartbeat } from '#workflows/reports';

import type { Tables } from '../database/schema.js';

/**
 * Keeps the last measurement of each day. Of the agents that serve a cluster, the one whose catalog
 * the API shows speaks for its repository, and any of them for a mirror.
 */
export async function recordUsage(
  database: Kysely<Tables>,
  { agent, clusters }: Heartbeat,
): Promise<void> {
  const now = Date.now();
  const rows = clusters.flatMap(({ name, space }) =>
    (space ?? []).map(({ mirror, ageSeconds, backupBytes, walBytes, otherBytes }) => {
      const at = Math.max(0, now - ageSeconds * SECOND);
      return [name, mirror ?? '', dayOf(at), new Date(at), backupBytes, walBytes, otherBytes];
    }),
  );
  if (rows.length === 0) return;
  const column = (index: number): unknown[] => rows.map((row) => row[index]);

  // Each heartbeat repeats the measurement, and must then neither write nor use up the sequence.
  await sql`
    WITH told AS (
      SELECT * FROM unnest(
        ${column(0)}::text[], ${column(1)}::text[], ${column(2)}::text[], ${column(3)}::timestamptz[],
        ${column(4)}::float8[], ${column(5)}::float8[], ${column(6)}::float8[]
      ) AS t (cluster, mirror, day, measured_at, backup_bytes, wal_bytes, other_bytes)
      WHERE mirror <> '' OR EXISTS (SELECT FROM pgmuster.catalogs k WHERE k.cluster = t.cluster AND k.agent = ${agent})
    ), changed AS (
      UPDATE pgmuster.chronicle_usage u
         SET (measured_at, backup_bytes, wal_bytes, other_bytes) = (t.measured_at, t.backup_bytes, t.wal_bytes, t.other_bytes)
        FROM told t
       WHERE (u.cluster, u.mirror, u.day) = (t.cluster, t.mirror, t.day) AND t.measured_at > u.measured_at
         AND ((u.backup_bytes, u.wal_bytes, u.other_bytes) <> (t.backup_bytes, t.wal_bytes, t.other_bytes)
              OR t.measured_at > u.measured_at + interval '10 minutes')
    )
    INSERT INTO pgmuster.chronicle_usage (cluster, mirror, day, measured_at, backup_bytes, wal_bytes, other_bytes)
    SELECT * FROM told t
     WHERE NOT EXISTS (SELECT FROM pgmuster.chronicle_usage u WHERE (u.cluster, u.mirror, u.day) = (t.cluster, t.mirror, t.day))
    ON CONFLICT DO NOTHING`.execute(database);
}
