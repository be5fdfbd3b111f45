import { Controller, Delete, Get, Module, Param, Query, Res } from '@nestjs/common';
import { ApiAcceptedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Response } from 'express';

import { BACKUP_ID_PATTERN } from '#catalog/backup-record';
import { PgmusterError } from '#common/errors';
import { graphOf } from '#workflows/graphs';
import { WORKFLOWS } from '#workflows/workflows';

import { Caller, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import { From, StartsWorkflow } from '../workflows/requests.controller.js';
import { WorkflowPlanner } from '../workflows/workflow-planner.js';
import { WorkflowStarter, type Origin } from '../workflows/workflow-starter.js';
import { WorkflowDto } from '../workflows/workflow.dto.js';
import { WorkflowsModule } from '../workflows/workflows.module.js';
import { WorkflowsService } from '../workflows/workflows.service.js';
import { AgentLooks } from './agent-looks.js';
import {
  DeletionLookDto,
  DeletionQuery,
  PendingLookDto,
  RetentionLookDto,
  type LimitsInForceDto,
} from './retention.dto.js';

const PENDING = { type: PendingLookDto, description: 'The agent is still reading. Ask again.' };

/** Why backups are kept, and the deletion of one. Only an agent's dependency tracker decides. */
@ApiTags('clusters')
@Controller('v1/clusters/:name')
class RetentionController {
  constructor(
    private readonly database: Database,
    private readonly clusters: ClustersService,
    private readonly looks: AgentLooks,
    private readonly planner: WorkflowPlanner,
    private readonly starter: WorkflowStarter,
    private readonly workflows: WorkflowsService,
  ) {}

  @Get('retention')
  @ApiOperation({ summary: 'Say what the limits in force keep, and why; it changes nothing' })
  @ApiOkResponse({ type: RetentionLookDto })
  @ApiAcceptedResponse(PENDING)
  async look(
    @Param('name') name: string,
    @Caller() caller: Principal,
    @Res({ passthrough: true }) response: Response,
  ): Promise<RetentionLookDto | PendingLookDto> {
    const cluster = await this.clusters.place(name, caller.selector);
    const [step] = graphOf('retention', { dryRun: true }, cluster.policy?.retention);
    const result = await this.looks.ask(cluster, step!);
    if (!result) return pending(cluster, response);

    const { policy, decisions, expiredWalFiles } = result as RetentionLookDto & {
      policy: Record<string, number | null>;
    };
    // JSON has made null of the limit INFINITE.
    const limits: LimitsInForceDto = Object.fromEntries(
      Object.entries(policy).filter(([, limit]) => limit !== null),
    );
    return { limits, decisions, expiredWalFiles };
  }

  @Get('backups/:id/deletion')
  @ApiOperation({ summary: 'Say whether a backup could be deleted; it changes nothing' })
  @ApiOkResponse({ type: DeletionLookDto })
  @ApiAcceptedResponse(PENDING)
  async lookAtDeletion(
    @Param('name') name: string,
    @Param('id') backupId: string,
    @Query() { withDependents = false }: DeletionQuery,
    @Caller() caller: Principal,
    @Res({ passthrough: true }) response: Response,
  ): Promise<DeletionLookDto | PendingLookDto> {
    const cluster = await this.holderOf(name, backupId, caller);
    const [step] = graphOf('delete', { backupId, withDependents, dryRun: true });
    const result = await this.looks.ask(cluster, step!);
    return (result as DeletionLookDto | undefined) ?? pending(cluster, response);
  }

  @Delete('backups/:id')
  @StartsWorkflow(WORKFLOWS.delete.summary, 'admin')
  async delete(
    @Param('name') name: string,
    @Param('id') backupId: string,
    @Query() { withDependents = false }: DeletionQuery,
    @From() origin: Origin,
  ): Promise<WorkflowDto> {
    const cluster = await this.holderOf(name, backupId, origin.caller);
    const plan = await this.planner.plan('delete', cluster, { backupId, withDependents });
    return this.workflows.get(await this.starter.start(plan, origin), {});
  }

  /** The cluster, if the API has heard of that backup of it. */
  private async holderOf(name: string, backupId: string, caller: Principal): Promise<Placement> {
    const cluster = await this.clusters.place(name, caller.selector);
    const isListed =
      BACKUP_ID_PATTERN.test(backupId) &&
      (await this.database
        .selectFrom('backups')
        .select('id')
        .where('cluster', '=', name)
        .where('id', '=', backupId)
        .executeTakeFirst());
    if (isListed) return cluster;

    throw new PgmusterError('NOT_FOUND', `the cluster "${name}" has no backup ${backupId}`, {
      facts: { cluster: name, backupId },
      hint: `GET /v1/clusters/${name}/backups lists them.`,
    });
  }
}

function pending({ agent }: Placement, response: Response): PendingLookDto {
  response.status(202);
  return { waitingFor: agent };
}

@Module({
  imports: [ClustersModule, WorkflowsModule],
  controllers: [RetentionController],
  providers: [AgentLooks],
})
export class RetentionModule {}
