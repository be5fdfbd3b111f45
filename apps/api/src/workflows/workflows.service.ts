import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';

import { Injectable } from '@nestjs/common';
import { isUUID } from 'class-validator';
import type { Selectable } from 'kysely';

import { succeedsWithin } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import type { Graph, WorkflowKind } from '#workflows/graphs';

import type { ClusterDto } from '../clusters/cluster.dto.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { toPage, type Page } from '../http/paging.js';
import { invalidRequest } from '../http/problem.js';
import { QUEUE_PATIENCE, assertQueueIsUp } from './queue-check.js';
import { queuedStep } from './step-state.js';
import { WorkflowTracker } from './workflow-tracker.js';
import type { WorkflowDto, WorkflowQuery } from './workflow.dto.js';

export interface NewWorkflow {
  readonly kind: WorkflowKind;
  readonly cluster: ClusterDto;
  readonly request: object;
  readonly graph: Graph;
  readonly idempotencyKey: string | undefined;
}

type Row = Selectable<Tables['workflows']>;

/** The history of workflows. */
@Injectable()
export class WorkflowsService {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly tracker: WorkflowTracker,
  ) {}

  async start(workflow: NewWorkflow): Promise<WorkflowDto> {
    const { kind, cluster, request, graph, idempotencyKey = null } = workflow;
    await assertQueueIsUp(this.foundation.queue);

    const row = await this.database
      .insertInto('workflows')
      .values({
        id: randomUUID(),
        kind,
        cluster: cluster.name,
        agent: cluster.agent,
        request: JSON.stringify(request),
        idempotencyKey,
        graph: JSON.stringify(graph),
        state: 'queued',
        steps: JSON.stringify(graph.map(queuedStep)),
      })
      .onConflict((conflict) => conflict.column('idempotencyKey').doNothing())
      .returningAll()
      .executeTakeFirst();
    if (!row) return this.repeated(workflow);

    // The row is the promise. If the queue fails just now, the tracker enqueues the flow later.
    await succeedsWithin(QUEUE_PATIENCE, this.tracker.enqueue(row));
    return toDto(row);
  }

  async get(id: string): Promise<WorkflowDto> {
    const row =
      isUUID(id) &&
      (await this.database
        .selectFrom('workflows')
        .selectAll()
        .where('id', '=', id)
        .executeTakeFirst());
    if (row) return toDto(row);
    throw new PgmusterError('NOT_FOUND', `there is no workflow "${id}"`, {
      facts: { id },
      hint: 'GET /v1/workflows lists them.',
    });
  }

  async list(query: WorkflowQuery): Promise<Page<WorkflowDto>> {
    const { cluster, kind, state, cursor } = query;
    if (cursor !== undefined && !/^\d{1,18}$/.test(cursor)) {
      throw invalidRequest('cursor must be the nextCursor of an earlier page');
    }

    let select = this.database.selectFrom('workflows').selectAll();
    if (cluster !== undefined) select = select.where('cluster', '=', cluster);
    if (kind !== undefined) select = select.where('kind', '=', kind);
    if (state !== undefined) select = select.where('state', '=', state);
    if (cursor !== undefined) select = select.where('sequence', '<', cursor);

    const rows = await select
      .orderBy('sequence', 'desc')
      .limit(query.limit + 1)
      .execute();
    return toPage(rows, query, ({ sequence }) => sequence, toDto);
  }

  private async repeated({
    kind,
    cluster,
    request,
    idempotencyKey,
  }: NewWorkflow): Promise<WorkflowDto> {
    const row = await this.database
      .selectFrom('workflows')
      .selectAll()
      .where('idempotencyKey', '=', idempotencyKey!)
      .executeTakeFirstOrThrow();

    const sameBody = isDeepStrictEqual(row.request, JSON.parse(JSON.stringify(request)));
    if (row.kind === kind && row.cluster === cluster.name && sameBody) return toDto(row);
    throw new PgmusterError(
      'IDEMPOTENCY_KEY_REUSED',
      'that Idempotency-Key was used for another request',
      {
        facts: { workflow: row.id },
        hint: 'Send a new key with each new request.',
      },
    );
  }
}

function toDto({
  id,
  kind,
  cluster,
  agent,
  state,
  request,
  steps,
  createdAt,
  finishedAt,
}: Row): WorkflowDto {
  return {
    id,
    kind,
    cluster,
    agent,
    state,
    request,
    steps,
    result: Object.fromEntries(steps.flatMap(({ result }) => Object.entries(result ?? {}))),
    error:
      state === 'failed'
        ? (steps.findLast((step) => step.state === 'failed')?.error ?? null)
        : null,
    createdAt: createdAt.toISOString(),
    finishedAt: finishedAt?.toISOString() ?? null,
  };
}
