import { sql, type Kysely } from 'kysely';

import type { Tables } from '../database/schema.js';

/**
 * Those of `clusters` that belong to other agents. An agent may serve one that it serves already, one
 * that it was invited to, and one that nobody has. Agents that have not joined are trusted among themselves.
 */
export async function foreignClusters(
  database: Kysely<Tables>,
  { agent, isEnrolled }: { agent: string; isEnrolled: boolean },
  clusters: readonly string[],
): Promise<string[]> {
  if (clusters.length === 0) return [];
  const { rows } = await sql<{ wanted: string }>`
    SELECT wanted FROM unnest(${clusters}::text[]) AS wanted
     WHERE NOT EXISTS (SELECT FROM pgmuster.clusters WHERE name = wanted AND agent = ${agent})
       AND NOT EXISTS (SELECT FROM pgmuster.enrolments WHERE name = ${agent} AND clusters @> ARRAY[wanted])
       AND (EXISTS (SELECT FROM pgmuster.enrolments WHERE clusters @> ARRAY[wanted])
            OR EXISTS (SELECT FROM pgmuster.clusters c LEFT JOIN pgmuster.enrolments e ON e.name = c.agent
                        WHERE c.name = wanted AND (${isEnrolled} OR e.name IS NOT NULL)))`.execute(
    database,
  );
  return rows.map(({ wanted }) => wanted);
}
