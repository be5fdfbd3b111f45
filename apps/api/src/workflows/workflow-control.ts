import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { succeedsWithin } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { CANCELLATION } from '#workflows/failure';
import { isStaged, stepsToRedo, type Graph, type Step } from '#workflows/graphs';
import { RESTORE_PATIENCE, roleFor, traitsOf } from '#workflows/jobs';

import { assertMay, type Principal } from '../auth/caller.js';
import { chronicleRuns } from '../chronicle/runs.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { assertNoOtherPrimary, placeOn } from '../clusters/members.js';
import { Database } from '../database/database.js';
import type { WorkflowRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { leftBy } from './left-by.js';
import { assertOnlyRestore } from './patroni-members.js';
import { postFor, reposted, type Post } from './posting.js';
import { QUEUE_PATIENCE, assertQueueIsUp } from './queue-check.js';
import type { RestoreRequestDto, RetryRequestDto } from './request.dto.js';
import { assertMayRetryRevert } from './revert-plan.js';
import { assertNoRevertBesideRestore } from './revert-turn.js';
import { planOnOneHost } from './server-plans.js';
import { queuedStep, succeededOf } from './step-state.js';
import { assertConfirmed } from './workflow-planner.js';
import { WorkflowStarter } from './workflow-starter.js';
import { WorkflowTracker } from './workflow-tracker.js';

/** Cancels and retries workflows. For a fleet backup, that is those of its clusters. */
@Injectable()
export class WorkflowControl {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly clusters: ClustersService,
    private readonly starter: WorkflowStarter,
    private readonly tracker: WorkflowTracker,
  ) {}

  async cancel(workflow: WorkflowRow, caller: Principal): Promise<void> {
    assertMay(caller, roleFor(workflow.graph));
    if (workflow.finishedAt && workflow.state !== 'cancelled') {
      throw conflict(workflow, 'Only one that is queued or running can be cancelled.');
    }

    const marked = await this.database
      .updateTable('workflows')
      .set({ stop: JSON.stringify(CANCELLATION), revision: sql`revision + 1` })
      .where((row) => row('id', '=', workflow.id).or('parentId', '=', workflow.id))
      .where('finishedAt', 'is', null)
      .where('stop', 'is', null)
      .returning('id')
      .execute();
    this.tracker.touch(marked.map(({ id }) => id));
  }

  async retry(
    workflow: WorkflowRow,
    { confirm }: RetryRequestDto,
    caller: Principal,
  ): Promise<void> {
    assertMay(caller, roleFor(workflow.graph));
    if (workflow.state !== 'failed' && workflow.state !== 'cancelled') {
      throw conflict(workflow, 'Only one that has failed or was cancelled can be retried.');
    }
    const overwrites = workflow.kind === 'restore' && 'confirm' in workflow.request;
    if (overwrites) assertConfirmed(workflow.cluster!, confirm);
    await assertQueueIsUp(this.foundation.queue);

    const names =
      workflow.cluster === null
        ? undefined
        : [(await this.clusters.place(workflow.cluster, caller.selector)).name];
    const placements = await this.clusters.placements({ names, selectors: [caller.selector] });
    const clusters = new Map(placements.map((cluster) => [cluster.name, cluster]));

    const { pgdata, standby } = workflow.request as RestoreRequestDto;
    if (workflow.kind === 'revert') assertMayRetryRevert(workflow, placements[0]!, confirm);
    if (overwrites && !standby && placements[0] && !isStaged(workflow.graph)) {
      const host = placeOn(placements[0], workflow.agent!);
      if ((pgdata ?? host.pgdata) === host.pgdata) assertNoOtherPrimary(host);
    }

    // A retry overwrites the run that has ended.
    await chronicleRuns(this.database);
    const { kind, request: asked, agent: host } = workflow;
    if ((kind === 'open' || kind === 'start') && placements[0] && !isStaged(workflow.graph)) {
      // Its checks hold for a retry too: another member may have become the primary since.
      planOnOneHost(kind, placements[0], { ...asked, agent: host! });
    }

    const reopened = await this.database.transaction().execute(async (transaction) => {
      const hasLimits = await this.starter.hasLimits(transaction);
      const rows = await transaction
        .selectFrom('workflows')
        .selectAll()
        .where((row) =>
          row('id', 'in', [workflow.id, workflow.parentId ?? workflow.id]).or(
            'parentId',
            '=',
            workflow.id,
          ),
        )
        .where('state', 'in', ['failed', 'cancelled'])
        .orderBy('sequence')
        .forUpdate()
        .execute();

      const again: WorkflowRow[] = [];
      for (const row of rows) {
        const { id, steps, run, limited, agent, cluster, request } = row;
        if (cluster !== null && !clusters.has(cluster)) continue;
        const limits = clusters.get(cluster!)?.policy?.retention;
        const post = row.posting?.from && postFor(clusters.get(cluster!)!, row.posting.from);
        if (post?.refusal && id === workflow.id) throw PgmusterError.fromReport(post.refusal);
        if (post?.refusal) continue;
        const { graph, redo } = nextRun(row, post);
        await assertOnlyRestore(transaction, row);
        await assertNoRevertBesideRestore(transaction, row);

        const update = transaction.updateTable('workflows').set({
          ...(post && { agent: post.agent, posting: JSON.stringify(post.posting) }),
          graph: JSON.stringify(graph.map((step) => renewed(step, { ...limits, ...request }))),
          steps: JSON.stringify(
            graph.map((step, i) => (redo.has(step.name) ? queuedStep(step) : steps[i])),
          ),
          state: agent === null || redo.size < graph.length ? 'running' : 'queued',
          run: run + 1,
          revision: sql`revision + 1`,
          admitted: !(limited && hasLimits),
          enqueued: false,
          stop: null,
          outcome: null,
          checkedAt: sql`now()`,
          finishedAt: null,
          retriedAt: new Date(),
          idleSeconds: sql`idle_seconds + greatest(0, extract(epoch FROM ${new Date()}::timestamptz - finished_at))`,
        });
        again.push(await update.where('id', '=', id).returningAll().executeTakeFirstOrThrow());
      }
      return again;
    });
    await succeedsWithin(QUEUE_PATIENCE, this.starter.enqueue(reopened));
  }
}

function nextRun(row: WorkflowRow, post: Post | undefined): { graph: Graph; redo: Set<string> } {
  if (post) return reposted(row, post);
  // Nothing stands of a restore that has been taken back.
  const standing = leftBy(row)?.cluster === 'as it was' ? [] : row.steps;
  return { graph: row.graph, redo: stepsToRedo(row.graph, succeededOf(standing)) };
}

/** With today's limits, and a new deadline. */
function renewed(step: Step, withLimits: object): object {
  if (traitsOf(step).takesLimits) return { ...step, params: withLimits };
  const deadline = Date.now() + RESTORE_PATIENCE;
  return 'deadline' in step.params ? { ...step, params: { ...step.params, deadline } } : step;
}

function conflict({ id, state }: WorkflowRow, hint: string): PgmusterError {
  return new PgmusterError('CONFLICT', `the workflow is in the state "${state}"`, {
    facts: { id, state },
    hint,
  });
}
