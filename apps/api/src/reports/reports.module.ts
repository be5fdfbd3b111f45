import { OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import { Module } from '@nestjs/common';
import { UnrecoverableError, type Job } from 'bullmq';

import { messageOf } from '#common/errors';
import { SECOND } from '#common/units';
import { REPORT_QUEUE } from '#workflows/names';
import { receiveReport, type Received } from '#workflows/reports';

import { recordHeartbeat } from '../agents/record-heartbeat.js';
import { BackupsService } from '../clusters/backups.service.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { Foundation } from '../foundation.module.js';
import { recordUsage } from '../usage/record-usage.js';
import { AgentQueues } from '../workflows/agent-queues.js';
import { WorkflowLogs } from '../workflows/workflow-logs.js';
import { WorkflowTracker } from '../workflows/workflow-tracker.js';
import { WorkflowsModule } from '../workflows/workflows.module.js';
import { ReportGate } from './report-gate.js';

function read({ data }: Job): Received {
  try {
    return receiveReport(data);
  } catch (error) {
    throw new UnrecoverableError(messageOf(error));
  }
}

/** One at a time, since their order matters. The one that a killed API held must soon come back. */
@Processor(REPORT_QUEUE, { concurrency: 1, lockDuration: 10 * SECOND, stalledInterval: 3 * SECOND })
class ReportProcessor extends WorkerHost {
  constructor(
    private readonly foundation: Foundation,
    private readonly gate: ReportGate,
    private readonly backups: BackupsService,
    private readonly tracker: WorkflowTracker,
    private readonly logs: WorkflowLogs,
    private readonly queues: AgentQueues,
  ) {
    super();
  }

  async process(job: Job): Promise<void> {
    const received = read(job);
    if (received.report.kind === 'closing') return this.tracker.close(received.report.workflows);
    const admitted = await this.gate.admit(received.report, received.signed);
    if (!admitted) return;

    const { report, standing } = admitted;
    if (report.kind === 'heartbeat') {
      const lacking = await recordHeartbeat(this.foundation.database, report, standing);
      await recordUsage(this.foundation.database, report);
      return this.queues.requestCatalogs(report.agent, lacking);
    }
    await Promise.all([
      ...report.catalogs.map((change) => this.backups.apply(report.agent, change)),
      this.logs.append(report.agent, report.logs),
    ]);
    this.tracker.touch(report.workflows);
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

@Module({
  imports: [ClustersModule, WorkflowsModule],
  providers: [ReportGate, ReportProcessor],
})
export class ReportsModule {}
