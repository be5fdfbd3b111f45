import { Injectable } from '@nestjs/common';
import { sql, type Insertable } from 'kysely';

import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { sequenceCursor, toPage, type Page, type PageQuery } from '../http/paging.js';
import type { WebhookEvent } from './event.js';
import type { DeliveryDto, DeliveryState } from './webhook.dto.js';
import { wordingOf } from './wording.js';

/** How many ended deliveries are kept for each webhook. */
export const KEPT_DELIVERIES = 100;

interface Row {
  readonly sequence: string;
  readonly id: string;
  readonly event: WebhookEvent;
  readonly state: DeliveryState;
  readonly attempts: number;
  readonly error: string | null;
  readonly nextAt: Date | null;
  readonly endedAt: Date | null;
}

type Ended = Omit<Insertable<Tables['pastDeliveries']>, 'event'> & { event: WebhookEvent };

/** What a webhook is still to be sent, and what has become of its latest events. */
@Injectable()
export class Deliveries {
  constructor(private readonly database: Database) {}

  /** Newest first. */
  async list(webhook: string, query: PageQuery): Promise<Page<DeliveryDto>> {
    const cursor = sequenceCursor(query) ?? null;
    const { rows } = await sql<Row>`
      SELECT * FROM (
        SELECT sequence, id, event, attempts, error, next_at, NULL AS ended_at,
               CASE WHEN is_parked THEN 'parked' WHEN error IS NULL THEN 'waiting' ELSE 'failing' END AS state
          FROM pgmuster.deliveries WHERE webhook = ${webhook}
        UNION ALL
        SELECT sequence, id, event, attempts, error, NULL, ended_at, state
          FROM pgmuster.past_deliveries WHERE webhook = ${webhook}
      ) both_kinds WHERE ${cursor}::bigint IS NULL OR sequence < ${cursor}::bigint
      ORDER BY sequence DESC LIMIT ${query.limit + 1}`.execute(this.database);
    return toPage(rows, query, ({ sequence }) => sequence, toDto);
  }

  /** Moves a delivery into the history. A test has never waited, and so has no `sequence` yet. */
  end({ event, ...delivery }: Ended): Promise<DeliveryDto | undefined> {
    const { webhook, sequence } = delivery;
    return this.database.transaction().execute(async (transaction) => {
      // The webhook may have been removed during the attempt.
      const owner = transaction.selectFrom('webhooks').select('name').where('name', '=', webhook);
      if (!(await owner.forKeyShare().executeTakeFirst())) return undefined;

      if (sequence !== undefined) {
        await transaction
          .deleteFrom('deliveries')
          .where('webhook', '=', webhook)
          .where('sequence', '=', sequence)
          .execute();
      }
      const row = await transaction
        .insertInto('pastDeliveries')
        .values({ ...delivery, event: JSON.stringify(event) })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirst();
      await sql`
        DELETE FROM pgmuster.past_deliveries WHERE webhook = ${webhook} AND sequence IN (
          SELECT sequence FROM pgmuster.past_deliveries WHERE webhook = ${webhook}
           ORDER BY ended_at DESC, sequence DESC OFFSET ${KEPT_DELIVERIES})`.execute(transaction);
      return row && toDto({ ...row, nextAt: null });
    });
  }
}

function toDto({ id, event, state, attempts, error, nextAt, endedAt }: Row): DeliveryDto {
  return {
    id,
    type: event.type,
    cluster: event.type.startsWith('cluster.') ? event.data.cluster : null,
    summary: wordingOf(event).summary,
    state,
    attempts,
    error,
    createdAt: event.timestamp,
    nextAt: state === 'waiting' ? null : (nextAt?.toISOString() ?? null),
    endedAt: endedAt?.toISOString() ?? null,
  };
}
