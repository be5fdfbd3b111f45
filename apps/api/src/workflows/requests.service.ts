import { Injectable } from '@nestjs/common';

import { parseTarget } from '#catalog/target-fields';
import { PgmusterError } from '#common/errors';
import {
  backupGraph,
  combineGraph,
  restoreGraph,
  retentionGraph,
  validateGraph,
} from '#workflows/graphs';
import { RESTORE_PATIENCE } from '#workflows/jobs';

import { BackupsService } from '../clusters/backups.service.js';
import { ClustersService } from '../clusters/clusters.service.js';
import type {
  BackupRequestDto,
  CombineRequestDto,
  RestoreRequestDto,
  RetentionRequestDto,
  ValidationRequestDto,
} from './request.dto.js';
import type { WorkflowDto } from './workflow.dto.js';
import { WorkflowsService } from './workflows.service.js';

type Key = string | undefined;

/** Turns each kind of request into its workflow. */
@Injectable()
export class RequestsService {
  constructor(
    private readonly clusters: ClustersService,
    private readonly backups: BackupsService,
    private readonly workflows: WorkflowsService,
  ) {}

  async backUp(name: string, request: BackupRequestDto, idempotencyKey: Key): Promise<WorkflowDto> {
    const cluster = await this.clusters.get(name);
    return this.workflows.start({
      kind: 'backup',
      cluster,
      request,
      graph: backupGraph(request),
      idempotencyKey,
    });
  }

  async combine(
    name: string,
    request: CombineRequestDto,
    idempotencyKey: Key,
  ): Promise<WorkflowDto> {
    const cluster = await this.clusters.get(name);
    const graph = combineGraph(request);
    return this.workflows.start({ kind: 'combine', cluster, request, graph, idempotencyKey });
  }

  async validate(
    name: string,
    request: ValidationRequestDto,
    idempotencyKey: Key,
  ): Promise<WorkflowDto> {
    const cluster = await this.clusters.get(name);
    const known = await this.backups.finishedIds(name);
    const { backupId } = request;
    if (backupId !== undefined && !known.includes(backupId)) {
      throw new PgmusterError(
        'NOT_FOUND',
        `the cluster "${name}" has no finished backup ${backupId}`,
        {
          facts: { cluster: name, backupId },
          hint: `GET /v1/clusters/${name}/backups lists them.`,
        },
      );
    }

    const graph =
      backupId === undefined ? validateGraph(known, true) : validateGraph([backupId], false);
    return this.workflows.start({ kind: 'validate', cluster, request, graph, idempotencyKey });
  }

  async applyRetention(
    name: string,
    request: RetentionRequestDto,
    idempotencyKey: Key,
  ): Promise<WorkflowDto> {
    const cluster = await this.clusters.get(name);
    return this.workflows.start({
      kind: 'retention',
      cluster,
      request,
      graph: retentionGraph(request),
      idempotencyKey,
    });
  }

  async restore(
    name: string,
    request: RestoreRequestDto,
    idempotencyKey: Key,
  ): Promise<WorkflowDto> {
    const cluster = await this.clusters.get(
      name,
      request.agent ?? (await this.clusters.onlyAgent(name)),
    );
    const { agent: _, confirm, dryRun = false, start = false, stop = start, ...rest } = request;
    const { target, pgdata } = rest;
    parseTarget(target ?? {}, { needsOffset: true });

    // The agent checks again, since only it can see links and what a directory holds.
    const inPlace = pgdata === undefined || pgdata === cluster.pgdata;
    const confirmed = confirm === name;
    if (!confirmed && (confirm !== undefined || (inPlace && !dryRun))) {
      const problem =
        confirm === undefined
          ? `this restore would overwrite the cluster "${name}"`
          : `"${confirm}" is not the name of this cluster`;
      throw new PgmusterError('CONFIRMATION_REQUIRED', problem, {
        facts: { cluster: name, pgdata: pgdata ?? cluster.pgdata },
        hint: `Set "confirm" to "${name}", give "pgdata" to make a copy, or set "dryRun" to see the plan.`,
      });
    }

    const deadline = Date.now() + RESTORE_PATIENCE;
    const graph = restoreGraph({ ...rest, confirmed, stop, start, dryRun, deadline });
    return this.workflows.start({ kind: 'restore', cluster, request, graph, idempotencyKey });
  }
}
