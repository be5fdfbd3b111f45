import { OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import { Module } from '@nestjs/common';
import { UnrecoverableError, type Job } from 'bullmq';
import * as v from 'valibot';

import { messageOf } from '#common/errors';
import { SECOND } from '#common/units';
import { REPORT_QUEUE } from '#workflows/names';
import { ReportSchema } from '#workflows/reports';

import { AgentsModule } from '../agents/agents.module.js';
import { AgentsService } from '../agents/agents.service.js';
import { BackupsService } from '../clusters/backups.service.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { Foundation } from '../foundation.module.js';
import { AgentQueues } from '../workflows/agent-queues.js';
import { WorkflowLogs } from '../workflows/workflow-logs.js';
import { WorkflowTracker } from '../workflows/workflow-tracker.js';
import { WorkflowsModule } from '../workflows/workflows.module.js';

/** One at a time, since their order matters. The one that a killed API held must soon come back. */
@Processor(REPORT_QUEUE, { concurrency: 1, lockDuration: 10 * SECOND, stalledInterval: 3 * SECOND })
class ReportProcessor extends WorkerHost {
  constructor(
    private readonly foundation: Foundation,
    private readonly agents: AgentsService,
    private readonly backups: BackupsService,
    private readonly tracker: WorkflowTracker,
    private readonly logs: WorkflowLogs,
    private readonly queues: AgentQueues,
  ) {
    super();
  }

  async process(job: Job): Promise<void> {
    const parsed = v.safeParse(ReportSchema, job.data);
    if (!parsed.success) {
      throw new UnrecoverableError(`it is malformed at "${v.getDotPath(parsed.issues[0])}"`);
    }

    const report = parsed.output;
    switch (report.kind) {
      case 'heartbeat':
        return this.queues.requestCatalogs(report.agent, await this.agents.recordHeartbeat(report));
      case 'activity':
        await Promise.all([
          ...report.catalogs.map((change) => this.backups.apply(report.agent, change)),
          this.logs.append(report.agent, report.logs),
        ]);
        return this.tracker.touch(report.workflows);
      case 'closing':
        return this.tracker.close(report.workflows);
    }
  }

  /** Nest would close the worker last, after the queues that a report still needs. */
  onModuleDestroy(): Promise<void> {
    return this.worker.close();
  }

  @OnWorkerEvent('failed')
  onFailed(job: Job | undefined, error: Error): void {
    this.foundation.log('warning', `cannot record a ${job?.name} report: ${messageOf(error)}`);
  }

  @OnWorkerEvent('error')
  onError(error: Error): void {
    this.foundation.log('warning', `queue: ${messageOf(error)}`);
  }
}

@Module({ imports: [AgentsModule, ClustersModule, WorkflowsModule], providers: [ReportProcessor] })
export class ReportsModule {}
