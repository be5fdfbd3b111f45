import { sql, type Kysely } from 'kysely';

import type { FleetFacts } from '#catalog/health/evidence';

import type { Tables } from '../database/schema.js';

/** By cluster, the webhooks that have been failing to take one of its alerts for over a minute. */
export async function undeliveredAlerts(
  database: Kysely<Tables>,
): Promise<Map<string, FleetFacts['undelivered']>> {
  const { rows } = await sql<{ cluster: string; webhook: string; error: string | null }>`
    SELECT DISTINCT event->'data'->>'cluster' AS cluster, webhook, last_error AS error
      FROM pgmuster.deliveries JOIN pgmuster.webhooks ON name = webhook
     WHERE created_at < now() - interval '1 minute' AND (last_error IS NOT NULL OR is_parked)
     ORDER BY 1, 2`.execute(database);
  return Map.groupBy(rows, ({ cluster }) => cluster);
}
