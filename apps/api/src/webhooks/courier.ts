import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { sql } from 'kysely';

import { DAY, MINUTE, SECOND } from '#common/units';

import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import type { WebhookRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { Deliveries } from './deliveries.js';
import type { WebhookEvent } from './event.js';
import { Sender, TIMEOUT } from './sender.js';

/** For this long after an attempt has begun, no other API instance makes one. */
const CLAIM = 2 * TIMEOUT;
const LONGEST_PAUSE = 5 * MINUTE;
const PARK_AFTER = DAY;

/**
 * Delivers each webhook's events in order. They wait in the database, since the queue may be what has
 * failed. After a day an event is dropped if a later one tells of the same cluster. Otherwise it is
 * parked: still tried, but no longer ahead of the others.
 */
@Injectable()
export class Courier implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly sender: Sender,
    private readonly deliveries: Deliveries,
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(SECOND, 'deliver webhooks', async () => {
      const webhooks = await this.database.selectFrom('webhooks').selectAll().execute();
      await Promise.all(webhooks.map((webhook) => this.deliver(webhook)));
    });
  }

  /** Ends the pauses between attempts, for a receiver that is known to work again. */
  async retrySoon(webhook: string): Promise<void> {
    // A delivery that is due sooner may be on its way at this moment.
    await this.database
      .updateTable('deliveries')
      .set({ nextAt: sql`now()` })
      .where('webhook', '=', webhook)
      .where('nextAt', '>', new Date(Date.now() + CLAIM))
      .execute();
  }

  private async deliver(webhook: WebhookRow): Promise<void> {
    const { database } = this;
    const { name } = webhook;

    for (;;) {
      // Putting the next attempt off is what claims this one.
      const delivery = await database
        .updateTable('deliveries')
        .set({ attempts: sql`attempts + 1`, nextAt: new Date(Date.now() + CLAIM) })
        .where('webhook', '=', name)
        .where(
          'sequence',
          '=',
          sql<string>`(SELECT sequence FROM pgmuster.deliveries WHERE webhook = ${name}
                         ORDER BY is_parked, CASE WHEN is_parked THEN next_at END, sequence LIMIT 1)`,
        )
        .where('nextAt', '<=', sql<Date>`now()`)
        .returningAll()
        .executeTakeFirst();
      if (!delivery) return;

      const { sequence, id, event, attempts, createdAt } = delivery;
      const lastError = await this.sender.send(webhook, id, event);
      await database.updateTable('webhooks').set({ lastError }).where('name', '=', name).execute();
      if (lastError !== null) {
        this.foundation.log(
          'warning',
          `the webhook ${name} failed, attempt ${attempts}: ${lastError}`,
        );
      }

      const isThis = sql<boolean>`webhook = ${name} AND sequence = ${sequence}`;
      const isParked = Date.now() - createdAt.getTime() >= PARK_AFTER;
      if (lastError !== null && !(isParked && (await this.isSuperseded(name, sequence, event)))) {
        const nextAt = new Date(Date.now() + Math.min(LONGEST_PAUSE, SECOND * 2 ** (attempts - 1)));
        await database
          .updateTable('deliveries')
          .set({ nextAt, isParked, error: lastError })
          .where(isThis)
          .execute();
        return;
      }
      const state = lastError === null ? 'sent' : 'dropped';
      const error = lastError;
      await this.deliveries.end({ webhook: name, sequence, id, event, attempts, state, error });
    }
  }

  private async isSuperseded(
    webhook: string,
    sequence: string,
    { data }: WebhookEvent,
  ): Promise<boolean> {
    const later = await this.database
      .selectFrom('deliveries')
      .select('sequence')
      .where('webhook', '=', webhook)
      .where('sequence', '>', sequence)
      .where(sql<boolean>`event->'data'->>'cluster' = ${data.cluster}`)
      .limit(1)
      .executeTakeFirst();
    return later !== undefined;
  }
}
