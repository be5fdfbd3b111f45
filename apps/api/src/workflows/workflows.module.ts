import { BullModule } from '@nestjs/bullmq';
import { Module } from '@nestjs/common';

import { REPORT_QUEUE } from '#workflows/names';

import { AuthModule } from '../auth/auth.module.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { PoliciesModule } from '../policies/policies.module.js';
import { AgentQueues, FLOW_PRODUCER } from './agent-queues.js';
import { RequestsController } from './requests.controller.js';
import { WorkflowControl } from './workflow-control.js';
import { WorkflowEvents } from './workflow-events.js';
import { WorkflowFollower } from './workflow-follower.js';
import { WorkflowLogs } from './workflow-logs.js';
import { WorkflowPlanner } from './workflow-planner.js';
import { WorkflowStarter } from './workflow-starter.js';
import { WorkflowTracker } from './workflow-tracker.js';
import { WorkflowsController } from './workflows.controller.js';
import { WorkflowsService } from './workflows.service.js';

const SHARED = [
  AgentQueues,
  WorkflowLogs,
  WorkflowPlanner,
  WorkflowStarter,
  WorkflowTracker,
  WorkflowsService,
];

@Module({
  imports: [
    AuthModule,
    ClustersModule,
    PoliciesModule,
    BullModule.registerQueue({ name: REPORT_QUEUE }),
    // The connection is shared, and is closed by the one who opened it.
    BullModule.registerFlowProducer({ name: FLOW_PRODUCER, forceDisconnectOnShutdown: false }),
  ],
  controllers: [WorkflowsController, RequestsController],
  providers: [...SHARED, WorkflowControl, WorkflowEvents, WorkflowFollower],
  exports: SHARED,
})
export class WorkflowsModule {}
