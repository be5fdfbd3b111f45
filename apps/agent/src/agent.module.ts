import { BullModule, getQueueToken } from '@nestjs/bullmq';
import { Module, type DynamicModule } from '@nestjs/common';
import type { Queue } from 'bullmq';

import type { ServiceLog } from '#common/service-log';
import { LANES, REPORT_QUEUE } from '#workflows/names';
import type { FollowedQueue } from '#workflows/queue-connection';

import { ArchiveWatcher } from './archive-watcher.js';
import { CopyKeeper } from './copy-keeper.js';
import { DrillSweeper } from './drill-sweeper.js';
import { laneProcessor } from './lane-processor.js';
import { LiveFile } from './live-file.js';
import { MirrorKeeper } from './mirror-keeper.js';
import { RemoteWatcher } from './remote/remote-watcher.js';
import { Reporter } from './reporter.js';
import { RestoreLedger } from './restore-ledger.js';
import { StepRunner } from './step-runner.js';
import { StreamKeeper } from './stream-keeper.js';
import { LOG, QUEUE, SHUTDOWN } from './tokens.js';

@Module({})
export class AgentModule {
  static register(
    file: LiveFile,
    queue: FollowedQueue,
    log: ServiceLog,
    shutdown: AbortSignal,
  ): DynamicModule {
    return {
      module: AgentModule,
      imports: [
        BullModule.forRoot(queue.options),
        BullModule.registerQueue({ name: REPORT_QUEUE }),
      ],
      providers: [
        { provide: LiveFile, useValue: file },
        { provide: LOG, useValue: log },
        { provide: QUEUE, useValue: queue },
        { provide: SHUTDOWN, useValue: shutdown },
        {
          // The first failure can come before the reporter exists, and BullMQ prints one that nobody hears.
          provide: 'report errors',
          inject: [getQueueToken(REPORT_QUEUE)],
          useFactory: (reports: Queue) =>
            void reports.on('error', (error) => queue.log.failed('queue', error)),
        },
        { provide: RestoreLedger, useFactory: () => RestoreLedger.open(file.current, log) },
        { provide: DrillSweeper, useFactory: () => new DrillSweeper(file, queue, log) },
        RemoteWatcher,
        ArchiveWatcher,
        StreamKeeper,
        MirrorKeeper,
        CopyKeeper,
        Reporter,
        StepRunner,
        ...LANES.map((lane) => laneProcessor(file, lane)),
      ],
    };
  }
}
