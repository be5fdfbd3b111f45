import { BullModule } from '@nestjs/bullmq';
import { Module } from '@nestjs/common';

import { REPORT_QUEUE } from '#workflows/names';

import { ClustersModule } from '../clusters/clusters.module.js';
import { AgentQueues, FLOW_PRODUCER } from './agent-queues.js';
import { RequestsController } from './requests.controller.js';
import { RequestsService } from './requests.service.js';
import { WorkflowTracker } from './workflow-tracker.js';
import { WorkflowsController } from './workflows.controller.js';
import { WorkflowsService } from './workflows.service.js';

@Module({
  imports: [
    ClustersModule,
    BullModule.registerQueue({ name: REPORT_QUEUE }),
    // The connection is shared, and is closed by the one who opened it.
    BullModule.registerFlowProducer({ name: FLOW_PRODUCER, forceDisconnectOnShutdown: false }),
  ],
  controllers: [WorkflowsController, RequestsController],
  providers: [AgentQueues, WorkflowTracker, WorkflowsService, RequestsService],
  exports: [WorkflowTracker],
})
export class WorkflowsModule {}
