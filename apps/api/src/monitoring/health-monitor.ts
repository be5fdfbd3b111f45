import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { sql } from 'kysely';

import { SECOND } from '#common/units';

import { SILENCE } from '../agents/agents.service.js';
import { Chores } from '../chores.js';
import type { ClusterDto } from '../clusters/cluster.dto.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';
import type { WebhookEvent } from '../webhooks/webhook.dto.js';

const INTERVAL = 3 * SECOND;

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
      this.database.inTurn('health', async (transaction) => {
        const told = new Map(
          (await transaction.selectFrom('alerts').selectAll().execute()).map(
            ({ cluster, codes }) => [cluster, codes],
          ),
        );

        for (const cluster of await this.clusters.describe()) {
          const { name, labels, health } = cluster;
          const codes = health.reasons
            .map(({ code, severity }) => `${code}:${severity}`)
            .sort()
            .join();
          if (codes === (told.get(name) ?? '') || this.mayBeOurSilence(cluster)) continue;

          const type = codes === '' ? 'cluster.recovered' : 'cluster.unhealthy';
          const event: WebhookEvent = {
            type,
            timestamp: new Date().toISOString(),
            data: { cluster: name, labels, health },
          };
          await transaction
            .insertInto('alerts')
            .values({ cluster: name, codes })
            .onConflict((conflict) => conflict.column('cluster').doUpdateSet({ codes }))
            .execute();
          await sql`INSERT INTO pgmuster.deliveries (webhook, event) SELECT name, ${JSON.stringify(event)} FROM pgmuster.webhooks`.execute(
            transaction,
          );

          const log = this.foundation.log.with({ cluster: name, health: health.status });
          log(
            codes === '' ? 'notice' : 'warning',
            health.reasons.map(({ message }) => message).join('; ') || 'it is healthy again',
          );
        }
      }),
    );
  }

  /** An API that has only just started has not heard from anybody. */
  private mayBeOurSilence({ agents }: ClusterDto): boolean {
    return Date.now() - this.chores.startedAt < SILENCE && agents.some(({ online }) => !online);
  }
}
