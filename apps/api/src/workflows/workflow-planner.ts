import type { RequestFields } from '#settings/table';
import { Injectable } from '@nestjs/common';

import { parseTarget, spellOut, type TargetFields } from '#catalog/target-fields';
import { PgmusterError } from '#common/errors';
import { parseTimeSpan } from '#common/time';
import { readingsOf } from '#postgres/catalogs/identifiers';
import { graphOf } from '#workflows/graphs';
import { RESTORE_PATIENCE } from '#workflows/jobs';
import { SCHEDULES, TASKS, type DeclaredKind } from '#workflows/workflows';

import { BackupsService } from '../clusters/backups.service.js';
import type { Placement } from '../clusters/clusters.service.js';
import {
  assertAgentCan,
  assertNoOtherPrimary,
  assertNotRemote,
  assertOneHost,
  hasOtherServer,
  placeOn,
} from '../clusters/members.js';
import { agentOfMirror, mirrorNames, noMirror } from '../clusters/mirrors.js';
import { copiesToRefresh } from '../copies/copies-to-refresh.js';
import type { RefreshRequestDto } from '../copies/named-copy.dto.js';
import { Database } from '../database/database.js';
import type { Posting } from '../database/schema.js';
import { invalidRequest } from '../http/problem.js';
import { assertFitsPatroni, membersToRestore, runsPatroni } from './patroni-members.js';
import type { Plan } from './plan.js';
import { postFor } from './posting.js';
import { planRevert } from './revert-plan.js';
import { assertKnowsPauses, planOnOneHost, planOpen } from './server-plans.js';
import { planUpgrade } from './upgrade-plan.js';
import type {
  BackupRequestDto,
  DrillRequestDto,
  PinRequestDto,
  RescueRequestDto,
  RestoreRequestDto,
  ValidationRequestDto,
} from './request.dto.js';

/** Turns each kind of request into its workflow. */
@Injectable()
export class WorkflowPlanner {
  constructor(
    private readonly backups: BackupsService,
    private readonly database: Database,
  ) {}

  /** `request` has passed the workflow's DTO. Most workflows need nothing but their declaration. */
  async plan(kind: DeclaredKind, cluster: Placement, request: object): Promise<Plan> {
    switch (kind) {
      case 'backup':
        return this.backup(cluster, request as BackupRequestDto);
      case 'validate':
        return this.validate(cluster, request);
      case 'drill':
        return this.drill(cluster, request);
      case 'restore':
        return this.restore(cluster, request);
      case 'open':
        return planOpen(cluster, request);
      case 'start':
        return planOnOneHost(kind, cluster, request);
      case 'mirror':
        return this.mirror(cluster, request);
      case 'refresh-copy':
        return refreshing(cluster, request);
      case 'rescue':
        return this.rescue(cluster, request);
      case 'revert':
        return planRevert(cluster, request);
      case 'upgrade':
        return planUpgrade(this.database, cluster, request);
      default: {
        const task = TASKS.find((name) => SCHEDULES.get(name)!.kind === kind);
        const graph = graphOf(kind, request as never, cluster.policy?.retention);
        return { kind, task, cluster, request, graph, posting: following(cluster) };
      }
    }
  }

  backup(cluster: Placement, request: BackupRequestDto): Plan {
    const { backupFrom = cluster.policy?.backupFrom ?? 'primary', ...params } = request;
    // An ARCH switches the primary's WAL, and reads no files.
    const from = params.mode === 'archive' ? 'primary' : backupFrom;
    const { agent, onStandby, posting, refusal } = postFor(cluster, from);
    return {
      kind: 'backup',
      task: params.mode,
      cluster: placeOn(cluster, agent),
      request,
      graph: graphOf(
        'backup',
        { ...params, ...(onStandby && { onStandby }) },
        cluster.policy?.retention,
      ),
      posting: from === 'primary' ? following(cluster) : posting,
      refusal,
    };
  }

  private async validate(cluster: Placement, request: ValidationRequestDto): Promise<Plan> {
    const { backupId } = request;
    const known = await this.finishedBackups(cluster, backupId);
    const everything = backupId === undefined;
    const graph = graphOf('validate', { backupIds: everything ? known : [backupId], everything });
    return {
      kind: 'validate',
      task: 'validate',
      cluster,
      request,
      graph,
      posting: following(cluster),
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
      graph: graphOf('pin', { backupId, pin }),
    };
  }

  drill(own: Placement, request: DrillRequestDto): Plan {
    const { agent: asked = own.policy?.drillAgent, ...rest } = request;
    const agent =
      rest.mirror === undefined ? asked : agentOfMirror(own, rest.mirror, request.agent);
    const params = { ...rest, target: checkedTarget(rest) };
    const cluster = agent === undefined ? own : placeOn(own, agent);
    const posting = agent === undefined ? following(own) : undefined;
    return {
      kind: 'drill',
      task: 'drill',
      cluster,
      request,
      graph: graphOf('drill', params),
      posting,
    };
  }

  private mirror(cluster: Placement, request: RequestFields<'mirror'>): Plan {
    const { agent, mirror } = request;
    if (agent !== undefined) placeOn(cluster, agent);
    const members = cluster.members.filter(({ name }) => name === (agent ?? name));
    const mirrors = (mirror === undefined ? mirrorNames(members) : [mirror]).map((name) => ({
      name,
      agent: agentOfMirror(cluster, name, agent),
    }));
    if (!mirrors[0]) throw noMirror(cluster, agent);
    const graph = graphOf('mirror', mirrors);
    return {
      kind: 'mirror',
      task: 'mirror',
      cluster: placeOn(cluster, mirrors[0].agent),
      request,
      graph,
    };
  }

  private rescue(cluster: Placement, request: RescueRequestDto): Plan {
    const { database, tables = [], schemas = [], into } = request;
    if (!database || !into || tables.length + schemas.length === 0) {
      throw invalidRequest('a rescue needs database, into, and tables or schemas');
    }
    for (const name of [...tables, ...schemas]) readingsOf(name);
    // An older agent would pass over the field, and rescue only the tables.
    if (schemas.length > 0) {
      assertAgentCan(cluster, 'rescue a whole schema', 'name each of its tables in `tables`');
    }
    const graph = graphOf('rescue', {
      ...request,
      database,
      tables,
      into,
      target: checkedTarget(request),
    });
    return { kind: 'rescue', cluster, request, graph, posting: following(cluster) };
  }

  private restore(own: Placement, request: RestoreRequestDto): Plan {
    if (request.forgetOld) return forgetting(own, request);
    const { agent, confirm, undo, dryRun = false, start = false, stop = start, ...rest } = request;
    if (undo) assertAlone('undo', rest);
    else if (rest.ofRestore !== undefined) {
      throw invalidRequest('ofRestore needs undo or forgetOld');
    }
    const isWhole = agent === undefined && rest.pgdata === undefined && runsPatroni(own);
    if (isWhole) assertFitsPatroni(request, request.pause === true || hasPoint(request.target));
    else if (agent === undefined) assertOneHost(own);
    const { members, reason = null } = isWhole ? membersToRestore(own) : {};
    const cluster = placeOn(own, agent ?? members?.[0]?.agent ?? own.agent);
    const { name } = cluster;
    const { pgdata, mirror } = rest;
    for (const one of mirror === undefined ? [] : (members ?? [cluster])) {
      agentOfMirror(own, mirror!, one.agent);
    }
    const target = checkedTarget(withPause(rest));
    const needsNewAgent = isWhole ? target?.action === 'pause' : rest.pause && !hasPoint(target);
    if (needsNewAgent) assertKnowsPauses(cluster);
    if (pgdata === undefined && cluster.pgdata === null) {
      assertNotRemote(cluster);
      throw new PgmusterError(
        'INVALID_REQUEST',
        `the agent ${cluster.agent} has no data directory of "${name}"`,
        {
          hint: 'Give `pgdata` for a copy.',
        },
      );
    }

    // The agent checks again, since only it can see links and what a directory holds.
    const inPlace = pgdata === undefined || pgdata === cluster.pgdata;
    if (rest.copyPort !== undefined && (inPlace || rest.copyPort > 65_535)) {
      throw invalidRequest(
        'copyPort must be a port from 1 to 65535, and needs the pgdata of a copy',
      );
    }
    if (confirm !== undefined || (inPlace && !dryRun)) assertConfirmed(name, confirm);

    if (inPlace && !dryRun && !rest.standby && !isWhole) assertNoOtherPrimary(cluster);

    const deadline = Date.now() + RESTORE_PATIENCE;
    const graph = graphOf('restore', {
      undo,
      ...rest,
      target,
      confirmed: confirm === name,
      stop,
      start,
      dryRun,
      deadline,
      streamedUntil: mirror === undefined ? streamedUntilOf(own) : undefined,
      ...(members && { members, stop: true, start: true }),
    });
    return { kind: 'restore', cluster, request, graph, posting: members && { moves: 0, reason } };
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

function checkedTarget({ target }: { target?: TargetFields }): TargetFields | undefined {
  parseTarget(target ?? {}, { needsOffset: true });
  return target && spellOut(target);
}

function hasPoint(target: TargetFields = {}): boolean {
  return parseTarget(target, { needsOffset: true }).point.kind !== 'end';
}

/** With a target, `pause` is the action that every released agent knows. */
function withPause({ pause, standby, target }: RestoreRequestDto): { target?: TargetFields } {
  if (!pause) return { target };
  if (standby || (target?.action ?? 'pause') !== 'pause') {
    throw invalidRequest(`pause does not go with ${standby ? 'standby' : 'another action'}`);
  }
  return { target: { ...target, action: 'pause' } };
}

/** An idle cluster stores nothing, so only its agent's look at the stream dates the end of its WAL. */
function streamedUntilOf({ members }: Placement): number | undefined {
  const primaries = members.filter(({ role }) => role === 'primary');
  const until = primaries.length === 1 ? primaries[0]!.archiver?.stream?.storedUntil : undefined;
  return until ? Date.parse(until) : undefined;
}

function refreshing(cluster: Placement, request: RefreshRequestDto): Plan {
  const copies = copiesToRefresh(cluster, request);
  // A scheduled run waits for the workflow's agent, and one that is away must not hold the others up.
  const places = copies.map(({ agent }) => placeOn(cluster, agent));
  return {
    kind: 'refresh-copy',
    task: 'copy',
    cluster: places.find(({ online }) => online) ?? places[0]!,
    request,
    graph: graphOf('refresh-copy', copies),
  };
}

/** For a workflow that goes to the primary, and follows it if there is a member to follow it to. */
function following(cluster: Placement): Posting | undefined {
  return hasOtherServer(cluster) ? postFor(cluster, 'primary').posting : undefined;
}

/** It stops no server, and so is one agent's work under Patroni too. */
function forgetting(own: Placement, request: RestoreRequestDto): Plan {
  const { agent, confirm, forgetOld, ofRestore, pgdata, dryRun = false, ...rest } = request;
  assertAlone('forgetOld', rest);
  const cluster = placeOn(own, agent ?? own.agent);
  if (!dryRun && confirm !== cluster.name) {
    throw new PgmusterError(
      'CONFIRMATION_REQUIRED',
      `this would remove the cluster that the last restore of "${cluster.name}" has kept, so that no undo is possible`,
      {
        facts: { cluster: cluster.name },
        hint: `Give \`confirm\` as "${cluster.name}", or \`dryRun\` to see what is kept.`,
      },
    );
  }

  const deadline = Date.now() + RESTORE_PATIENCE;
  const params = {
    forgetOld,
    ofRestore,
    pgdata,
    dryRun,
    deadline,
    confirmed: !dryRun,
    stop: false,
    start: false,
  };
  return { kind: 'restore', cluster, request, graph: graphOf('restore', params) };
}

/** Whoever sets another field believes in another outcome than the one that `field` asks for. */
function assertAlone(field: string, { target, ofRestore: _, ...rest }: RestoreRequestDto): void {
  const [stray] =
    Object.entries({ ...rest, ...target }).find(
      ([, value]) => value !== undefined && value !== false,
    ) ?? [];
  if (stray !== undefined) throw invalidRequest(`${field} does not go with ${stray}`);
}

export function assertConfirmed(name: string, confirm: string | undefined): void {
  if (confirm === name) return;

  const problem =
    confirm === undefined
      ? `this restore would overwrite the cluster "${name}"`
      : `"${confirm}" is not the name of this cluster`;
  throw new PgmusterError('CONFIRMATION_REQUIRED', problem, {
    facts: { cluster: name },
    hint: `Give \`confirm\` as "${name}", \`pgdata\` to make a copy, or \`dryRun\` to see the plan.`,
  });
}
