import { Controller, Get, Module } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiProperty, ApiTags } from '@nestjs/swagger';
import { sql } from 'kysely';

import { succeedsWithin } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';

import { Public } from '../auth/caller.js';
import { Foundation } from '../foundation.module.js';
import { assertQueueIsUp } from '../workflows/queue-check.js';

class LivenessDto {
  @ApiProperty({ enum: ['ok'] })
  status!: 'ok';
}

@ApiTags('health')
@Controller('healthz')
class HealthController {
  constructor(private readonly foundation: Foundation) {}

  @Get()
  @Public()
  @ApiOperation({ summary: 'Whether the API reaches its database and its queue' })
  @ApiOkResponse({ type: LivenessDto })
  async get(): Promise<LivenessDto> {
    const { database, queue } = this.foundation;
    if (!(await succeedsWithin(3 * SECOND, sql`SELECT 1`.execute(database)))) {
      throw new PgmusterError('CONNECTION_FAILED', "the API's database does not answer", {
        hint: 'Bring it back. The command line backs up and restores without it.',
      });
    }
    await assertQueueIsUp(queue);
    return { status: 'ok' };
  }
}

@Module({ controllers: [HealthController] })
export class HealthModule {}
