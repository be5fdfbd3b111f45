import {
  Body,
  Controller,
  Delete,
  HttpCode,
  Param,
  Post,
  Put,
  applyDecorators,
  createParamDecorator,
  type ExecutionContext,
} from '@nestjs/common';
import { ApiAcceptedResponse, ApiHeader, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Request, Response } from 'express';

import { PgmusterError } from '#common/errors';
import { formatSelector } from '#common/selector';

import { Needs, assertMay, type Principal, type Role } from '../auth/caller.js';
import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { invalidRequest } from '../http/problem.js';
import {
  BackupRequestDto,
  CombineRequestDto,
  DrillRequestDto,
  FleetBackupRequestDto,
  PinRequestDto,
  RestoreRequestDto,
  RetentionRequestDto,
  ValidationRequestDto,
} from './request.dto.js';
import { roleFor } from './workflow-control.js';
import { WorkflowPlanner, type Plan } from './workflow-planner.js';
import { WorkflowStarter, type Origin } from './workflow-starter.js';
import { WorkflowDto } from './workflow.dto.js';
import { WorkflowsService } from './workflows.service.js';

function StartsWorkflow(summary: string, role: Role = 'operator'): MethodDecorator {
  return applyDecorators(
    Needs(role),
    HttpCode(202),
    ApiOperation({ summary }),
    ApiHeader({
      name: 'Idempotency-Key',
      required: false,
      description: 'A repeat returns the first workflow.',
    }),
    ApiAcceptedResponse({ type: WorkflowDto }),
  );
}

const From = createParamDecorator((_: unknown, context: ExecutionContext): Origin => {
  const [request, response] =
    context.getArgs<[Request, Response<unknown, { caller: Principal }>]>();
  const idempotencyKey = request.get('Idempotency-Key');
  if (idempotencyKey === '' || (idempotencyKey?.length ?? 0) > 255) {
    throw invalidRequest('an Idempotency-Key has 1 to 255 characters');
  }
  return { caller: response.locals.caller, idempotencyKey };
});

@ApiTags('workflows')
@Controller('v1')
export class RequestsController {
  constructor(
    private readonly clusters: ClustersService,
    private readonly planner: WorkflowPlanner,
    private readonly starter: WorkflowStarter,
    private readonly workflows: WorkflowsService,
  ) {}

  @Post('clusters/:name/backups')
  @StartsWorkflow('Take a backup, validate it, and apply retention')
  backUp(
    @Param('name') name: string,
    @Body() body: BackupRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.backup(cluster, body));
  }

  @Post('clusters/:name/combines')
  @StartsWorkflow('Make a full backup from a chain, validate it, and apply retention')
  combine(
    @Param('name') name: string,
    @Body() body: CombineRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.combine(cluster, body));
  }

  @Post('clusters/:name/validations')
  @StartsWorkflow('Read the backups and their WAL back')
  validate(
    @Param('name') name: string,
    @Body() body: ValidationRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.validate(cluster, body));
  }

  @Post('clusters/:name/retentions')
  @StartsWorkflow('Delete what the limits no longer keep; all but a dry run needs an admin')
  applyRetention(
    @Param('name') name: string,
    @Body() body: RetentionRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.retention(cluster, body));
  }

  @Post('clusters/:name/drills')
  @StartsWorkflow('Restore into scratch space, start, check and clean up')
  drill(
    @Param('name') name: string,
    @Body() body: DrillRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.drill(cluster, body));
  }

  @Post('clusters/:name/restores')
  @StartsWorkflow('Restore in place, or as a copy', 'admin')
  restore(
    @Param('name') name: string,
    @Body() body: RestoreRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.restore(cluster, body));
  }

  @Put('clusters/:name/backups/:id/pin')
  @StartsWorkflow('Keep a backup whatever the limits say; with an end it needs an admin')
  pin(
    @Param('name') name: string,
    @Param('id') id: string,
    @Body() body: PinRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.pin(cluster, id, body));
  }

  @Delete('clusters/:name/backups/:id/pin')
  @StartsWorkflow("Take a backup's pin away", 'admin')
  unpin(
    @Param('name') name: string,
    @Param('id') id: string,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.pin(cluster, id, null));
  }

  @Post('fleet/backups')
  @StartsWorkflow('Back up every cluster that a selector matches; one failure stops no other')
  async backUpFleet(
    @Body() body: FleetBackupRequestDto,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    const { selector = {}, ...request } = body;
    const scope = origin.caller.selector;
    const clusters = await this.clusters.placements({ selectors: [selector, scope] });
    if (clusters.length === 0) {
      throw new PgmusterError('CLUSTER_NOT_FOUND', 'no cluster matches the selector', {
        facts: { selector: formatSelector(selector) },
        hint: 'GET /v1/clusters lists the clusters with their labels.',
      });
    }

    const plans = clusters.map((cluster) => this.planner.backup(cluster, request));
    return this.workflows.get(
      await this.starter.startFleet(body, { ...selector, ...scope }, plans, origin),
      {},
    );
  }

  private async start(
    name: string,
    origin: Origin,
    planFor: (cluster: Placement) => Plan | Promise<Plan>,
  ): Promise<WorkflowDto> {
    const plan = await planFor(await this.clusters.place(name, origin.caller.selector));
    assertMay(origin.caller, roleFor(plan.graph));
    return this.workflows.get(await this.starter.start(plan, origin), {});
  }
}
