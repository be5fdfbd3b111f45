import { isDeepStrictEqual } from 'node:util';

import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { sql, type Kysely } from 'kysely';

import type { Health } from '#catalog/health/reason';
import { SECOND } from '#common/units';

import { SILENCE } from '../agents/agents.service.js';
import { Chores } from '../chores.js';
import type { ClusterDto } from '../clusters/cluster.dto.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import type { WebhookEvent } from '../webhooks/webhook.dto.js';
import { audienceOf, signatureOf } from './news.js';

const INTERVAL = 3 * SECOND;

/** A cluster that has left is not known to be protected, so its last event is no "ok". */
const REMOVED: Health = {
  status: 'warning',
  reasons: [
    {
      code: 'STATE_UNKNOWN',
      severity: 'warning',
      message: 'no agent serves it any longer, so it is neither backed up nor watched',
      hint: 'If that is a mistake, put it back into its agent file, and send the agent SIGHUP.',
    },
  ],
};

/** Tells the log and the webhooks, once, of each change in the reasons of a cluster's health. */
@Injectable()
export class HealthMonitor implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly clusters: ClustersService,
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(INTERVAL, "check the clusters' health", () =>
      this.database.inTurn('health', (transaction) => this.tellChanges(transaction)),
    );
  }

  private async tellChanges(database: Kysely<Tables>): Promise<void> {
    const alerts = await database.selectFrom('alerts').selectAll().execute();
    const told = new Map(alerts.map((alert) => [alert.cluster, alert]));

    for (const cluster of await this.clusters.describe()) {
      const { name, labels, health } = cluster;
      const before = told.get(name);
      told.delete(name);
      if (this.mayBeOurSilence(cluster)) continue;

      const codes = signatureOf(health.reasons);
      if (codes === before?.codes && isDeepStrictEqual(labels, before.labels)) continue;
      const row = { codes, labels: JSON.stringify(labels) };
      await database
        .insertInto('alerts')
        .values({ cluster: name, ...row })
        .onConflict((conflict) => conflict.column('cluster').doUpdateSet(row))
        .execute();

      const audience = audienceOf(before?.codes ?? '', codes);
      if (audience === 'nobody') continue;
      const type = codes === '' ? 'cluster.recovered' : 'cluster.unhealthy';
      await this.tell(database, type, { cluster: name, labels, health }, audience);
    }

    // An API that has been recovered has yet to hear which clusters there are.
    if (this.hasJustStarted()) return;
    for (const { cluster, labels } of told.values()) {
      await database.deleteFrom('alerts').where('cluster', '=', cluster).execute();
      // A retired cluster is expected to leave. Its retirement ends, since a new one may take its name.
      const retired = database.deleteFrom('retirements').where('cluster', '=', cluster);
      if (await retired.returning('cluster').executeTakeFirst()) continue;
      await this.tell(database, 'cluster.removed', { cluster, labels, health: REMOVED }, 'all');
    }
  }

  private async tell(
    database: Kysely<Tables>,
    type: WebhookEvent['type'],
    data: WebhookEvent['data'],
    audience: 'working webhooks' | 'all',
  ): Promise<void> {
    const event: WebhookEvent = { type, timestamp: new Date().toISOString(), data };
    await sql`
      WITH hearers AS (
        SELECT name FROM pgmuster.webhooks WHERE ${audience === 'all'} OR NOT EXISTS (
          SELECT FROM pgmuster.deliveries
           WHERE webhook = name AND (last_error IS NOT NULL OR is_parked) AND event->'data'->>'cluster' = ${data.cluster})
      ), outdated AS (
        DELETE FROM pgmuster.deliveries
         WHERE is_parked AND webhook IN (TABLE hearers) AND event->'data'->>'cluster' = ${data.cluster}
      )
      INSERT INTO pgmuster.deliveries (webhook, event) SELECT name, ${JSON.stringify(event)} FROM hearers`.execute(
      database,
    );

    const { status, reasons } = data.health;
    this.foundation.log.with({ cluster: data.cluster, health: status })(
      reasons.length === 0 ? 'notice' : 'warning',
      reasons.map(({ message }) => message).join('; ') ||
        (status === 'retired' ? 'it is retired' : 'it is healthy again'),
    );
  }

  private hasJustStarted(): boolean {
    return Date.now() - this.chores.startedAt < SILENCE;
  }

  /** An API that has only just started has not heard from everybody, nor read the reports that wait. */
  private mayBeOurSilence({ agents, problem, health }: ClusterDto): boolean {
    const isStale = !problem && health.reasons.some(({ code }) => code === 'REPOSITORY_UNREADABLE');
    return this.hasJustStarted() && (isStale || agents.some(({ online }) => !online));
  }
}
