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
import { leastRoleFor, roleFor } from '#workflows/jobs';
import { DECLARED_KINDS, WORKFLOWS, type DeclaredKind } from '#workflows/workflows';

import { Needs, assertMay, type Principal, type Role } from '../auth/caller.js';
import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { invalidRequest } from '../http/problem.js';
import { FleetBackupRequestDto, PinRequestDto, requestDtoOf } from './request.dto.js';
import type { Plan } from './plan.js';
import { WorkflowPlanner } from './workflow-planner.js';
import { WorkflowStarter, type Origin } from './workflow-starter.js';
import { WorkflowDto } from './workflow.dto.js';
import { WorkflowsService } from './workflows.service.js';

export function StartsWorkflow(summary: string, role: Role = 'operator'): MethodDecorator {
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

export const From = createParamDecorator((_: unknown, context: ExecutionContext): Origin => {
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

  @Put('clusters/:name/backups/:id/pin')
  @StartsWorkflow(WORKFLOWS.pin.summary)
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
    const matching = await this.clusters.placements({ selectors: [selector, scope] });
    const clusters = matching.filter(({ isRetired }) => !isRetired);
    if (clusters.length === 0) {
      const which = matching.length > 0 ? 'only retired clusters match' : 'no cluster matches';
      throw new PgmusterError('CLUSTER_NOT_FOUND', `${which} the selector`, {
        facts: { selector: formatSelector(selector) },
        hint: 'GET /v1/clusters lists the clusters; the JSON has their labels.',
      });
    }

    const plans = clusters.map((cluster) => this.planner.backup(cluster, request));
    return this.workflows.get(
      await this.starter.startFleet(body, { ...selector, ...scope }, plans, origin),
      {},
    );
  }

  /** What the route of each declared workflow does. */
  request(kind: DeclaredKind, name: string, body: object, origin: Origin): Promise<WorkflowDto> {
    return this.start(name, origin, (cluster) => this.planner.plan(kind, cluster, body));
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

/** Gives the controller a method for a workflow's route, as if it were written out with its decorators. */
function addRoute(kind: DeclaredKind): void {
  const { route, operation = kind, summary } = WORKFLOWS[kind];
  if (route === undefined) return;

  const { prototype } = RequestsController;
  const method = {
    [operation](this: RequestsController, name: string, body: object, origin: Origin) {
      return this.request(kind, name, body, origin);
    },
  };
  const descriptor = Object.getOwnPropertyDescriptor(method, operation)!;
  Object.defineProperty(prototype, operation, descriptor);

  Reflect.defineMetadata(
    'design:paramtypes',
    [String, requestDtoOf(kind), Object],
    prototype,
    operation,
  );
  for (const [index, decorate] of [Param('name'), Body(), From()].entries()) {
    decorate(prototype, operation, index);
  }
  for (const decorate of [
    StartsWorkflow(summary, leastRoleFor(kind)),
    Post(`clusters/:name/${route}`),
  ]) {
    decorate(prototype, operation, descriptor);
  }
}

DECLARED_KINDS.forEach(addRoute);
