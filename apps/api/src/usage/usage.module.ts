import { Controller, Get, Module, Param, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import { sql } from 'kysely';

import { dayOf } from '#catalog/space';
import { parseSelector } from '#common/selector';

import { Caller, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { mirrorNames } from '../clusters/mirrors.js';
import { Database } from '../database/database.js';
import { periodOf } from '../http/period.js';
import { addUp, type Sample } from './add-up.js';
import { FleetUsageQuery, UsageDto, UsageQuery } from './usage.dto.js';

const DEFAULT_AGE = '30d';

/** It answers from what the agents have measured, and asks no repository. */
@ApiTags('reports')
@Controller('v1')
class UsageController {
  constructor(
    private readonly database: Database,
    private readonly clusters: ClustersService,
  ) {}

  @Get('usage')
  @ApiOperation({ summary: 'Show the space that the clusters take, and its growth by day' })
  @ApiOkResponse({ type: UsageDto })
  async ofFleet(@Query() query: FleetUsageQuery, @Caller() caller: Principal): Promise<UsageDto> {
    const selectors = [caller.selector, query.selector ? parseSelector(query.selector) : {}];
    return this.usageOf(await this.clusters.placements({ selectors }), query);
  }

  @Get('clusters/:name/usage')
  @ApiOperation({ summary: 'Show the space that one cluster takes, and its growth by day' })
  @ApiOkResponse({ type: UsageDto })
  async ofCluster(
    @Param('name') name: string,
    @Query() query: UsageQuery,
    @Caller() caller: Principal,
  ): Promise<UsageDto> {
    return this.usageOf([await this.clusters.place(name, caller.selector)], query);
  }

  private async usageOf(
    placements: readonly Placement[],
    { since = DEFAULT_AGE }: UsageQuery,
  ): Promise<UsageDto> {
    const firstDay = dayOf(periodOf({ since }).since!.getTime());
    const subjects = placements.map(({ name, members }) => ({
      name,
      mirrors: mirrorNames(members),
    }));
    const places = subjects.flatMap(({ name, mirrors }) =>
      ['', ...mirrors].map((mirror) => ({ name, mirror })),
    );

    const { rows } = await sql<Sample>`
      SELECT u.* FROM unnest(${places.map(({ name }) => name)}::text[], ${places.map(({ mirror }) => mirror)}::text[]) AS p (cluster, mirror),
             LATERAL ((SELECT * FROM pgmuster.chronicle_usage WHERE cluster = p.cluster AND mirror = p.mirror AND day >= ${firstDay})
                      UNION ALL
                      (SELECT * FROM pgmuster.chronicle_usage WHERE cluster = p.cluster AND mirror = p.mirror AND day < ${firstDay}
                        ORDER BY day DESC LIMIT 1)) u
       ORDER BY u.day`.execute(this.database);
    return addUp(subjects, rows, firstDay);
  }
}

@Module({ imports: [ClustersModule], controllers: [UsageController] })
export class UsageModule {}
