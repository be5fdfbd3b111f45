import { isDeepStrictEqual } from 'node:util';

import { sql, type Kysely, type Selectable } from 'kysely';

import { selects, type Selector } from '#common/selector';
import type { ServiceLog } from '#common/service-log';

import type { Tables } from '../database/schema.js';
import { THE_SERVER, type EventType, type WebhookEvent } from '../webhooks/event.js';
import { hears, signatureOf, type Listener } from './news.js';

type Subject = WebhookEvent['data'];

interface Webhook {
  readonly name: string;
  readonly selector: Selector;
  readonly open: ReadonlySet<string>;
  readonly stuck: ReadonlySet<string>;
}

/**
 * Compares each cluster's health, and the server's, with what was last told, and queues an event for
 * each webhook that is to hear of it. It lasts for one transaction, and hears of each subject once.
 */
export class Announcer {
  private constructor(
    private readonly database: Kysely<Tables>,
    private readonly log: ServiceLog,
    readonly told: ReadonlyMap<string, Selectable<Tables['alerts']>>,
    private readonly webhooks: readonly Webhook[],
  ) {}

  static async begin(database: Kysely<Tables>, log: ServiceLog): Promise<Announcer> {
    const alerts = await database.selectFrom('alerts').selectAll().execute();
    const rows = await database
      .selectFrom('webhooks')
      .select(['name', 'selector', 'openAlerts'])
      .select(
        sql<string[]>`ARRAY (SELECT DISTINCT event->'data'->>'cluster' FROM pgmuster.deliveries
                              WHERE webhook = name AND (last_error IS NOT NULL OR is_parked))`.as(
          'stuck',
        ),
      )
      .execute();
    const webhooks = rows.map(({ name, selector, openAlerts, stuck }) => ({
      name,
      selector,
      open: new Set(openAlerts),
      stuck: new Set(stuck),
    }));
    const told = new Map(alerts.map((alert) => [alert.cluster, alert]));
    return new Announcer(database, log, told, webhooks);
  }

  async update(subject: Subject): Promise<void> {
    const { cluster, labels, health } = subject;
    const before = this.told.get(cluster);
    const told = before?.codes ?? '';
    const codes = signatureOf(health.reasons);

    if (codes !== before?.codes || !isDeepStrictEqual(labels, before.labels)) {
      const row = { codes, labels: JSON.stringify(labels) };
      await this.database
        .insertInto('alerts')
        .values({ cluster, ...row })
        .onConflict((conflict) => conflict.column('cluster').doUpdateSet(row))
        .execute();
    }
    if (codes !== told) this.note(subject);

    const kind = cluster === THE_SERVER ? 'server' : 'cluster';
    const type = `${kind}.${codes === '' ? 'recovered' : 'unhealthy'}` as const;
    await this.tell(type, subject, (listener) => hears(listener, told, codes));
  }

  /** Sends a cluster's last event. One that leaves without a reason only has its open alerts ended. */
  async remove(subject: Subject): Promise<void> {
    await this.database.deleteFrom('alerts').where('cluster', '=', subject.cluster).execute();
    if (subject.health.reasons.length === 0) {
      return this.tell('cluster.recovered', subject, ({ isOpen }) => isOpen);
    }
    this.note(subject);
    await this.tell('cluster.removed', subject, ({ isSelected, isOpen }) => isSelected || isOpen);
  }

  private async tell(
    type: EventType,
    data: Subject,
    isToHear: (listener: Listener) => boolean,
  ): Promise<void> {
    const { cluster, labels } = data;
    const hearers = this.webhooks
      .filter(({ selector, open, stuck }) =>
        isToHear({
          isSelected: selects(selector, labels),
          isOpen: open.has(cluster),
          isStuck: stuck.has(cluster),
        }),
      )
      .map(({ name }) => name);
    if (hearers.length === 0) return;

    const event: WebhookEvent = { type, timestamp: new Date().toISOString(), data };
    const opened = type.endsWith('.unhealthy') ? [cluster] : [];
    // The new event takes the place of a parked one, which would else arrive after it.
    await sql`
      WITH hearers AS (
        UPDATE pgmuster.webhooks SET open_alerts = array_remove(open_alerts, ${cluster}) || ${opened}::text[]
         WHERE name = ANY (${hearers}::text[]) RETURNING name
      ), outdated AS (
        DELETE FROM pgmuster.deliveries
         WHERE is_parked AND webhook IN (TABLE hearers) AND event->'data'->>'cluster' = ${cluster} RETURNING *
      ), dropped AS (
        INSERT INTO pgmuster.past_deliveries (webhook, sequence, id, event, attempts, error, state)
        SELECT webhook, sequence, id, event, attempts, error, 'dropped' FROM outdated ON CONFLICT DO NOTHING
      )
      INSERT INTO pgmuster.deliveries (webhook, event) SELECT name, ${JSON.stringify(event)} FROM hearers`.execute(
      this.database,
    );
  }

  private note({ cluster, health: { status, reasons } }: Subject): void {
    this.log.with({ cluster, health: status })(
      reasons.length === 0 ? 'notice' : 'warning',
      reasons.map(({ message }) => message).join('; ') ||
        (status === 'retired' ? 'it is retired' : 'it is healthy again'),
    );
  }
}
