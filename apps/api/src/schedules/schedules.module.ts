import { BullModule } from '@nestjs/bullmq';
import { Module } from '@nestjs/common';

import { SCHEDULE_QUEUE } from '#workflows/names';

import { ClustersModule } from '../clusters/clusters.module.js';
import { PoliciesModule } from '../policies/policies.module.js';
import { WorkflowsModule } from '../workflows/workflows.module.js';
import { DueRuns } from './due-runs.js';
import { Ticker } from './ticker.js';

@Module({
  imports: [
    BullModule.registerQueue({ name: SCHEDULE_QUEUE }),
    ClustersModule,
    PoliciesModule,
    WorkflowsModule,
  ],
  providers: [Ticker, DueRuns],
})
export class SchedulesModule {}
