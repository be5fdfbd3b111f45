import { Controller, Delete, Get, HttpCode, Module, Param, Query } from '@nestjs/common';
import { ApiAcceptedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import { sql } from 'kysely';

import type { Selector } from '#common/selector';
import { SECOND } from '#common/units';
import { graphOf } from '#workflows/graphs';
import { WORKFLOWS } from '#workflows/workflows';

import { Caller, Needs, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { placeOn } from '../clusters/members.js';
import { Database } from '../database/database.js';
import { PageQuery, toPage } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import { WorkflowStarter } from '../workflows/workflow-starter.js';
import { WorkflowDto } from '../workflows/workflow.dto.js';
import { WorkflowsModule } from '../workflows/workflows.module.js';
import { WorkflowsService } from '../workflows/workflows.service.js';
import { CopyPageDto, type CopyDto } from './copy.dto.js';

/** Each agent names its copies in its heartbeats. */
@ApiTags('copies')
@Controller('v1/copies')
class CopiesController {
  constructor(
    private readonly database: Database,
    private readonly clusters: ClustersService,
    private readonly starter: WorkflowStarter,
    private readonly workflows: WorkflowsService,
  ) {}

  @Get()
  @ApiOperation({ summary: 'List the copies that restores have made, by id' })
  @ApiOkResponse({ type: CopyPageDto })
  async list(@Query() query: PageQuery, @Caller() caller: Principal): Promise<CopyPageDto> {
    const copies = (await this.all(caller.selector)).filter(({ id }) => id > (query.cursor ?? ''));
    return toPage(
      copies,
      query,
      ({ id }) => id,
      (copy) => copy,
    );
  }

  @Delete(':id')
  @Needs('admin')
  @HttpCode(202)
  @ApiOperation({ summary: WORKFLOWS['remove-copy'].summary })
  @ApiAcceptedResponse({ type: WorkflowDto })
  async remove(@Param('id') copyId: string, @Caller() caller: Principal): Promise<WorkflowDto> {
    const copy = (await this.all(caller.selector)).find(({ id }) => id === copyId);
    if (!copy) throw notFound('copy', copyId, '/v1/copies');

    const cluster = placeOn(await this.clusters.place(copy.cluster, caller.selector), copy.agent);
    const request = { copyId, pgdata: copy.pgdata };
    const plan = {
      kind: 'remove-copy',
      cluster,
      request,
      graph: graphOf('remove-copy', { copyId }),
    } as const;
    return this.workflows.get(
      await this.starter.start(plan, { caller, idempotencyKey: undefined }),
      {},
    );
  }

  private async all(scope: Selector): Promise<CopyDto[]> {
    const rows = await this.database
      .selectFrom('clusters')
      .innerJoin('agents', 'agents.name', 'clusters.agent')
      .select(['clusters.name as cluster', 'agent', 'host', 'copies'])
      .where(sql<boolean>`json_typeof(copies) = 'array'`)
      .execute();
    const inScope = await this.clusters.placements({ selectors: [scope] });
    const names = new Set(inScope.map(({ name }) => name));

    return rows
      .filter(({ cluster }) => names.has(cluster))
      .flatMap(({ copies, ...place }) =>
        copies!.map((copy) => ({
          ...copy,
          ...place,
          ageSeconds: Math.max(0, Math.round((Date.now() - Date.parse(copy.createdAt)) / SECOND)),
        })),
      )
      .sort((a, b) => (a.id < b.id ? -1 : 1));
  }
}

@Module({ imports: [ClustersModule, WorkflowsModule], controllers: [CopiesController] })
export class CopiesModule {}
