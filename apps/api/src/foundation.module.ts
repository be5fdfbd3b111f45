import type { KeyObject } from 'node:crypto';

import { BullModule } from '@nestjs/bullmq';
import { Global, Module, type DynamicModule } from '@nestjs/common';

import type { ServiceLog } from '#common/service-log';
import type { QueueConnection } from '#workflows/queue-connection';

import { Chores } from './chores.js';
import { Database } from './database/database.js';
import type { ServerSettings } from './settings.js';

/** What is set up before Nest starts. */
export abstract class Foundation {
  abstract readonly settings: ServerSettings;
  abstract readonly database: Database;
  abstract readonly queue: QueueConnection;
  /** Unset when the only URL of the queue also opens the API's database. */
  abstract readonly agentQueueUrl: string | undefined;
  abstract readonly signingKey: KeyObject;
  abstract readonly log: ServiceLog;
}

@Global()
@Module({})
export class FoundationModule {
  static register(foundation: Foundation): DynamicModule {
    return {
      module: FoundationModule,
      imports: [BullModule.forRoot(foundation.queue.options)],
      providers: [
        { provide: Foundation, useValue: foundation },
        { provide: Database, useValue: foundation.database },
        { provide: Chores, useValue: new Chores(foundation.log) },
      ],
      exports: [Foundation, Database, Chores],
    };
  }
}
