import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import { Controller, Get, Module, Param, Query, Res } from '@nestjs/common';
import { ApiAcceptedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Response } from 'express';

import { assertFitsXids, parsePeriod, spellOutPeriod } from '#catalog/event';
import { parseXid } from '#catalog/target-fields';
import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';
import { readingsOf } from '#postgres/catalogs/identifiers';
import { CANCELLATION } from '#workflows/failure';
import { graphOf } from '#workflows/graphs';
import { WORKFLOWS } from '#workflows/workflows';

import { Caller, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import { WorkflowStarter } from '../workflows/workflow-starter.js';
import { WorkflowsModule } from '../workflows/workflows.module.js';
import { WorkflowsService } from '../workflows/workflows.service.js';
import { EventListDto, EventQuery, PendingEventsDto } from './event.dto.js';

/** Proxies give up on a request that takes much longer. */
const PATIENCE = 10 * SECOND;

/** A viewer's looks must not fill the queue that archive steps use. */
const MAX_LOOKS = 3;

/** An agent of version 0.2.0 does not page. */
type AgentsAnswer = Omit<EventListDto, 'nextCursor'> & Partial<Pick<EventListDto, 'nextCursor'>>;

@ApiTags('clusters')
@Controller('v1/clusters')
class EventsController {
  constructor(
    private readonly database: Database,
    private readonly clusters: ClustersService,
    private readonly starter: WorkflowStarter,
    private readonly workflows: WorkflowsService,
  ) {}

  @Get(':name/events')
  @ApiOperation({ summary: WORKFLOWS.events.summary })
  @ApiOkResponse({ type: EventListDto })
  @ApiAcceptedResponse({
    type: PendingEventsDto,
    description: 'The agent is still reading. Ask again.',
  })
  async list(
    @Param('name') name: string,
    @Query() query: EventQuery,
    @Caller() caller: Principal,
    @Res({ passthrough: true }) response: Response,
  ): Promise<EventListDto | PendingEventsDto> {
    assertFitsXids({ ...query, xids: query.xid });
    parsePeriod(query, { needsOffset: true });
    for (const xid of query.xid ?? []) parseXid(xid);
    for (const table of query.table ?? []) readingsOf(table);
    const id = await this.look(await this.clusters.place(name, caller.selector), query, caller);

    for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await sleep(50)) {
      const { state, result, error, finishedAt } = await this.workflows.get(id, {});
      if (state === 'succeeded') return { nextCursor: null, ...(result as AgentsAnswer) };
      if (finishedAt !== null) throw PgmusterError.fromReport(error ?? CANCELLATION);
    }
    response.status(202);
    return { workflow: id };
  }

  /** Returns the id of a workflow that answers the query, which may be under way already. */
  private async look(
    cluster: Placement,
    { table: tables, xid: xids, ...query }: EventQuery,
    caller: Principal,
  ): Promise<string> {
    const request = { ...spellOutPeriod(query), tables, xids };
    const underWay = await this.database
      .selectFrom('workflows')
      .select(['id', 'request'])
      .where('cluster', '=', cluster.name)
      .where('kind', '=', 'events')
      .where('finishedAt', 'is', null)
      .execute();
    const same = underWay.find((row) =>
      isDeepStrictEqual(row.request, JSON.parse(JSON.stringify(request))),
    );
    if (cluster.online && same) return same.id;

    if (!cluster.online || underWay.length >= MAX_LOOKS) {
      const problem = cluster.online ? 'is busy with other looks at the WAL' : 'is offline';
      throw new PgmusterError('CONFLICT', `the agent ${cluster.agent} ${problem}`, {
        facts: { agent: cluster.agent },
        hint: 'Ask again later, or run "pgmuster events" wherever the repository can be read.',
      });
    }
    const plan = { kind: 'events', cluster, request, graph: graphOf('events', request) } as const;
    return this.starter.start(plan, { caller, idempotencyKey: undefined });
  }
}

@Module({ imports: [ClustersModule, WorkflowsModule], controllers: [EventsController] })
export class EventsModule {}
