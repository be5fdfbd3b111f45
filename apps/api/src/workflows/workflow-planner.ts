import { Injectable } from '@nestjs/common';

import { parseTarget } from '#catalog/target-fields';
import { PgmusterError, type ErrorReport } from '#common/errors';
import { parseTimeSpan } from '#common/time';
import {
  backupGraph,
  combineGraph,
  drillGraph,
  pinGraph,
  restoreGraph,
  retentionGraph,
  validateGraph,
  type Graph,
  type WorkflowKind,
} from '#workflows/graphs';
import { RESTORE_PATIENCE } from '#workflows/jobs';

import { BackupsService } from '../clusters/backups.service.js';
import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { invalidRequest } from '../http/problem.js';
import type { Task } from '../policies/policy.dto.js';
import type {
  BackupRequestDto,
  CombineRequestDto,
  DrillRequestDto,
  PinRequestDto,
  RestoreRequestDto,
  RetentionRequestDto,
  ValidationRequestDto,
} from './request.dto.js';

/** A workflow that has yet to be started. */
export interface Plan {
  readonly kind: WorkflowKind;
  readonly task?: Task;
  readonly cluster: Placement;
  readonly request: object;
  readonly graph: Graph;
  /** It is to fail at once, for this reason. */
  readonly refusal?: ErrorReport;
}

/** Turns each kind of request into its workflow. */
@Injectable()
export class WorkflowPlanner {
  constructor(
    private readonly clusters: ClustersService,
    private readonly backups: BackupsService,
  ) {}

  backup(cluster: Placement, request: BackupRequestDto): Plan {
    return {
      kind: 'backup',
      task: request.mode,
      cluster,
      request,
      graph: backupGraph(request, cluster.policy?.retention),
    };
  }

  combine(cluster: Placement, request: CombineRequestDto): Plan {
    return {
      kind: 'combine',
      task: 'combine',
      cluster,
      request,
      graph: combineGraph(request, cluster.policy?.retention ?? {}),
    };
  }

  async validate(cluster: Placement, request: ValidationRequestDto): Promise<Plan> {
    const { backupId } = request;
    const known = await this.finishedBackups(cluster, backupId);
    const graph =
      backupId === undefined ? validateGraph(known, true) : validateGraph([backupId], false);
    return { kind: 'validate', task: 'validate', cluster, request, graph };
  }

  retention(cluster: Placement, request: RetentionRequestDto): Plan {
    return {
      kind: 'retention',
      cluster,
      request,
      graph: retentionGraph({ ...cluster.policy?.retention, ...request }),
    };
  }

  /** Null takes the pin away. */
  async pin(cluster: Placement, backupId: string, request: PinRequestDto | null): Promise<Plan> {
    await this.finishedBackups(cluster, backupId);
    const until =
      request?.until === undefined
        ? null
        : parseTimeSpan(request.until, { needsOffset: true }).start;
    if (until !== null && until <= Date.now()) throw invalidRequest('until has passed');

    const pin = request && { note: request.note ?? '', until };
    return {
      kind: 'pin',
      cluster,
      request: { backupId, pin: request },
      graph: pinGraph({ backupId, pin }),
    };
  }

  async drill(own: Placement, request: DrillRequestDto): Promise<Plan> {
    const { agent = own.policy?.drillAgent, ...params } = request;
    parseTarget(params.target ?? {}, { needsOffset: true });
    const cluster = agent === undefined ? own : await this.clusters.placeOn(own, agent);
    return { kind: 'drill', task: 'drill', cluster, request, graph: drillGraph(params) };
  }

  async restore(own: Placement, request: RestoreRequestDto): Promise<Plan> {
    const { agent, confirm, dryRun = false, start = false, stop = start, ...rest } = request;
    if (agent === undefined) await this.clusters.assertOneHost(own);
    const cluster = agent === undefined ? own : await this.clusters.placeOn(own, agent);
    const { name } = cluster;
    const { target, pgdata } = rest;
    parseTarget(target ?? {}, { needsOffset: true });
    if (pgdata === undefined && cluster.pgdata === null) {
      throw invalidRequest(
        `the agent ${cluster.agent} has no data directory of "${name}", so give "pgdata" for a copy`,
      );
    }

    // The agent checks again, since only it can see links and what a directory holds.
    const inPlace = pgdata === undefined || pgdata === cluster.pgdata;
    if (confirm !== undefined || (inPlace && !dryRun)) assertConfirmed(name, confirm);

    if (inPlace && !dryRun && !rest.standby) await this.clusters.assertNoOtherPrimary(cluster);

    const deadline = Date.now() + RESTORE_PATIENCE;
    const graph = restoreGraph({
      ...rest,
      confirmed: confirm === name,
      stop,
      start,
      dryRun,
      deadline,
    });
    return { kind: 'restore', cluster, request, graph };
  }

  /** Fails unless `wanted`, if given, is among them. */
  private async finishedBackups(
    { name }: Placement,
    wanted: string | undefined,
  ): Promise<string[]> {
    const known = await this.backups.finishedIds(name);
    if (wanted === undefined || known.includes(wanted)) return known;

    throw new PgmusterError('NOT_FOUND', `the cluster "${name}" has no finished backup ${wanted}`, {
      facts: { cluster: name, backupId: wanted },
      hint: `GET /v1/clusters/${name}/backups lists them.`,
    });
  }
}

export function assertConfirmed(name: string, confirm: string | undefined): void {
  if (confirm === name) return;

  const problem =
    confirm === undefined
      ? `this restore would overwrite the cluster "${name}"`
      : `"${confirm}" is not the name of this cluster`;
  throw new PgmusterError('CONFIRMATION_REQUIRED', problem, {
    facts: { cluster: name },
    hint: `Set "confirm" to "${name}", give "pgdata" to make a copy, or set "dryRun" to see the plan.`,
  });
}
