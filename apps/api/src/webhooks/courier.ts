import { createHmac } from 'node:crypto';

import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { sql } from 'kysely';

import { messageOf } from '#common/errors';
import { DAY, MINUTE, SECOND } from '#common/units';

import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import type { WebhookEvent } from './webhook.dto.js';

export const SECRET_PREFIX = 'whsec_';

const TIMEOUT = 10 * SECOND;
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
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(SECOND, 'deliver webhooks', async () => {
      const webhooks = await this.database.selectFrom('webhooks').selectAll().execute();
      await Promise.all(webhooks.map((webhook) => this.deliver(webhook)));
    });
  }

  private async deliver(webhook: Tables['webhooks']): Promise<void> {
    const { database } = this;
    const { name } = webhook;

    for (;;) {
      // Putting the next attempt off is what claims this one.
      const delivery = await database
        .updateTable('deliveries')
        .set({ attempts: sql`attempts + 1`, nextAt: new Date(Date.now() + 2 * TIMEOUT) })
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
      const lastError = await post(webhook, id, event);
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
        await database.updateTable('deliveries').set({ nextAt, isParked }).where(isThis).execute();
        return;
      }
      await database.deleteFrom('deliveries').where(isThis).execute();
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

/** Signed as Standard Webhooks has it. Returns why it failed, in words that do not hold the URL. */
async function post(
  { url, format, secret }: Tables['webhooks'],
  id: string,
  event: WebhookEvent,
): Promise<string | null> {
  const body = JSON.stringify(format === 'slack' ? { text: slackText(event) } : event);
  const timestamp = String(Math.floor(Date.now() / SECOND));
  const key = Buffer.from(secret.slice(SECRET_PREFIX.length), 'base64');
  const signature = createHmac('sha256', key).update(`${id}.${timestamp}.${body}`).digest('base64');

  try {
    const response = await fetch(url, {
      method: 'POST',
      headers: {
        'content-type': 'application/json',
        'webhook-id': id,
        'webhook-timestamp': timestamp,
        'webhook-signature': `v1,${signature}`,
      },
      body,
      redirect: 'manual',
      signal: AbortSignal.timeout(TIMEOUT),
    });
    await response.body?.cancel();
    return response.ok ? null : `it answered ${response.status}`;
  } catch (error) {
    return messageOf((error as Error).cause ?? error).replaceAll(url, '(its URL)');
  }
}

function slackText({ type, data: { cluster, health } }: WebhookEvent): string {
  const headline = {
    'cluster.recovered': `${cluster} is ${health.status === 'retired' ? 'retired' : 'healthy again'}.`,
    'cluster.removed': `${cluster} has left the fleet:`,
    'cluster.unhealthy': `${cluster} is ${health.status === 'critical' ? 'at risk' : 'in need of attention'}:`,
  }[type];
  const lines = [headline, ...health.reasons.map(({ message, hint }) => `• ${message}. ${hint}`)];
  // These three would make links and mentions.
  return lines.join('\n').replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');
}
