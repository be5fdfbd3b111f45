import { Controller, Get, Header, Module } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiProduces, ApiTags } from '@nestjs/swagger';
import { sql } from 'kysely';
import { prometheusContentType } from 'prom-client';

import { succeedsWithin } from '#common/concurrency';

import { Caller, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { hasLabels } from '../database/database.js';
import { Foundation } from '../foundation.module.js';
import { SelfBackupModule, SelfBackupService } from '../self-backup/self-backup.module.js';
import { QUEUE_PATIENCE } from '../workflows/queue-check.js';
import { HealthMonitor } from './health-monitor.js';
import { registryOf } from './metrics.js';

@ApiTags('monitoring')
@Controller('metrics')
class MetricsController {
  constructor(
    private readonly foundation: Foundation,
    private readonly clusters: ClustersService,
    private readonly selfBackup: SelfBackupService,
  ) {}

  @Get()
  @Header('Content-Type', prometheusContentType)
  @ApiOperation({ summary: 'Metrics for Prometheus' })
  @ApiProduces('text/plain')
  @ApiOkResponse({ type: String })
  async get(@Caller() { selector }: Principal): Promise<string> {
    const { database, queue } = this.foundation;
    const [clusters, openWorkflows, queueIsUp, selfBackup] = await Promise.all([
      this.clusters.describe({ selectors: [selector] }),
      database
        .selectFrom('workflows')
        .select(['kind', 'state', sql<number>`count(*)::int`.as('count')])
        .where('finishedAt', 'is', null)
        .where(hasLabels('labels', selector))
        .groupBy(['kind', 'state'])
        .execute(),
      succeedsWithin(QUEUE_PATIENCE, queue.ping()),
      this.selfBackup.status(),
    ]);
    return registryOf({ clusters, openWorkflows, queueIsUp, selfBackup }).metrics();
  }
}

@Module({
  imports: [ClustersModule, SelfBackupModule],
  controllers: [MetricsController],
  providers: [HealthMonitor],
})
export class MonitoringModule {}
