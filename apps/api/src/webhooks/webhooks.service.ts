import { randomBytes, randomUUID } from 'node:crypto';

import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { PgmusterError } from '#common/errors';
import { selects, type Selector } from '#common/selector';

import { ClustersService } from '../clusters/clusters.service.js';
import { Database, hasLabels } from '../database/database.js';
import type { WebhookRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { toPage, type PageQuery } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import { originOf, parseAddress, type WebhookFormat } from './address.js';
import { Courier } from './courier.js';
import { Deliveries } from './deliveries.js';
import { A_TEST, THE_SERVER, type WebhookEvent } from './event.js';
import { SECRET_PREFIX, Sender } from './sender.js';
import type {
  DeliveryDto,
  NewWebhookDto,
  WebhookDto,
  WebhookPageDto,
  WebhookRequestDto,
} from './webhook.dto.js';

interface Labelled {
  readonly name: string;
  readonly labels: Selector;
}

const WHAT_TO_CHECK: Record<WebhookFormat, string> = {
  json: 'Check that the server can reach the URL, and that it answers a POST with 2xx.',
  slack: 'Check that the server can reach Slack, and that the incoming webhook still exists.',
  mail: "Check the address, and the server's PGMUSTER_SMTP_URL, password and PGMUSTER_SMTP_FROM.",
  pagerduty: 'Check the integration key, and that the server can reach PagerDuty.',
};

@Injectable()
export class WebhooksService {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly clusters: ClustersService,
    private readonly sender: Sender,
    private readonly courier: Courier,
    private readonly deliveries: Deliveries,
  ) {}

  async list(query: PageQuery): Promise<WebhookPageDto> {
    const { settings } = this.foundation;
    const clusters = await this.clusters.placements({});
    const rows = await this.database
      .selectFrom('webhooks')
      .selectAll()
      .select([
        sql<number>`(SELECT count(*)::int FROM pgmuster.deliveries WHERE webhook = name)`.as(
          'waiting',
        ),
        sql<Date | null>`(SELECT max(ended_at) FROM pgmuster.past_deliveries
                           WHERE webhook = name AND state = 'sent')`.as('lastSentAt'),
      ])
      .orderBy('name')
      .execute();

    const retired = await this.database.selectFrom('retirements').select('cluster').execute();
    const server = settings.selfBackup ? [{ name: THE_SERVER, labels: {} }] : [];
    const unheard = [...clusters, ...server]
      .filter(({ labels }) => !rows.some(({ selector }) => selects(selector, labels)))
      .map(({ name }) => name)
      .filter((name) => !retired.some(({ cluster }) => cluster === name));
    const page = toPage(
      rows.filter(({ name }) => name > (query.cursor ?? '')),
      query,
      ({ name }) => name,
      (row) => toDto(row, clusters),
    );
    return { ...page, unheard, canMail: settings.smtp !== undefined };
  }

  async create(request: WebhookRequestDto): Promise<NewWebhookDto> {
    const { name, url, selector = {}, sendOpen } = request;
    const { format } = parseAddress(url, request.format);
    if (format === 'mail' && !this.foundation.settings.smtp) {
      throw new PgmusterError('CONFLICT', 'the server is not set up to send mail', {
        hint: 'Set PGMUSTER_SMTP_URL and PGMUSTER_SMTP_FROM, and start the server again.',
      });
    }

    // The monitor tells a webhook of each trouble that is not among its open alerts.
    const troubled = this.database
      .selectFrom('alerts')
      .select('cluster')
      .where('codes', '<>', '')
      .where(hasLabels('labels', selector));
    const openAlerts = sendOpen ? [] : sql<string[]>`ARRAY ${troubled}`;

    const secret = SECRET_PREFIX + randomBytes(32).toString('base64');
    const row = await this.database.inTurn('health', (transaction) =>
      transaction
        .insertInto('webhooks')
        .values({ name, url, format, secret, selector: JSON.stringify(selector), openAlerts })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirst(),
    );
    if (!row) {
      throw new PgmusterError('CONFLICT', `there is already a webhook "${name}"`, {
        facts: { name },
        hint: 'Remove it first, or choose another name.',
      });
    }
    const clusters = await this.clusters.placements({});
    return { ...toDto({ ...row, waiting: 0, lastSentAt: null }, clusters), secret };
  }

  async remove(name: string): Promise<void> {
    const { numDeletedRows } = await this.database.inTurn('health', (transaction) =>
      transaction.deleteFrom('webhooks').where('name', '=', name).executeTakeFirst(),
    );
    if (numDeletedRows === 0n) throw noSuchWebhook(name);
  }

  /** Makes one attempt now, past whatever waits, and throws if that fails. */
  async test(name: string): Promise<DeliveryDto> {
    const webhook = await this.row(name);
    const id = randomUUID();
    const event: WebhookEvent = {
      type: 'test',
      timestamp: new Date().toISOString(),
      data: { cluster: A_TEST, labels: {}, health: { status: 'ok', reasons: [] } },
    };
    const error = await this.sender.send(webhook, id, event);
    const state = error === null ? 'sent' : 'failed';
    const ended = await this.deliveries.end({
      webhook: name,
      id,
      event,
      attempts: 1,
      state,
      error,
    });
    if (!ended) throw noSuchWebhook(name);

    // While real events wait, it is their attempts that say whether the webhook works.
    await this.database
      .updateTable('webhooks')
      .set({ lastError: error })
      .where('name', '=', name)
      .where(sql<boolean>`NOT EXISTS (SELECT FROM pgmuster.deliveries WHERE webhook = ${name})`)
      .execute();
    if (error !== null) {
      throw new PgmusterError('DELIVERY_FAILED', `the test has not reached ${name}: ${error}`, {
        facts: { name },
        hint: WHAT_TO_CHECK[webhook.format],
      });
    }
    await this.courier.retrySoon(name);
    return ended;
  }

  async row(name: string): Promise<WebhookRow> {
    const row = await this.database
      .selectFrom('webhooks')
      .selectAll()
      .where('name', '=', name)
      .executeTakeFirst();
    if (!row) throw noSuchWebhook(name);
    return row;
  }
}

function noSuchWebhook(name: string): PgmusterError {
  return notFound('webhook', name, '/v1/webhooks');
}

function toDto(
  row: WebhookRow & { waiting: number; lastSentAt: Date | null },
  clusters: readonly Labelled[],
): WebhookDto {
  const { name, url, format, lastError, selector, openAlerts, waiting, lastSentAt } = row;
  return {
    name,
    origin: originOf(parseAddress(url, format)),
    format,
    lastError,
    selector,
    clusters: clusters.filter(({ labels }) => selects(selector, labels)).length,
    openAlerts: openAlerts.toSorted(),
    waiting,
    lastSentAt: lastSentAt?.toISOString() ?? null,
  };
}
