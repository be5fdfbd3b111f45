import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { MINUTE, SECOND } from '#common/units';
import { awaitsCommit } from '#workflows/graphs';

import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { hasOtherServer, hostsOf } from '../clusters/members.js';
import { Database } from '../database/database.js';
import type { WorkflowRow } from '../database/schema.js';
import { AgentQueues } from './agent-queues.js';
import { postFor, primaryOf, reposted, type Post } from './posting.js';
import { errorOf, isOver, queuedStep, stateOf, succeededOf } from './step-state.js';
import { WorkflowLogs } from './workflow-logs.js';

/** How long work waits for a cluster to have a primary, or a standby, again. */
export const FAILOVER_PATIENCE = 3 * MINUTE;

const MAX_MOVES = 5;

/** A heartbeat that arrives this soon after a failure may have been written before it. */
const HEARTBEAT_DELAY = SECOND / 2;

/** `held` keeps a failed workflow open while its cluster settles. */
export type Verdict = 'stays' | 'held' | 'moved';

/** Moves a workflow to the member that should have it after a switchover or a failover. */
@Injectable()
export class WorkflowFollower {
  /** The failed workflows that are held, by id. */
  readonly held = new Map<string, { since: number; wasUnsettled: boolean }>();

  constructor(
    private readonly database: Database,
    private readonly clusters: ClustersService,
    private readonly queues: AgentQueues,
    private readonly logs: WorkflowLogs,
  ) {}

  /** `row` has the steps as they have just been read. */
  async judge(row: WorkflowRow): Promise<Verdict> {
    const state = stateOf(row.graph, row.steps);
    const { from, moves = 0 } = row.posting ?? {};
    const mayMove =
      from && moves < MAX_MOVES && row.outcome === null && row.stop?.code !== 'CANCELLED';
    const [cluster] =
      mayMove && (state === 'failed' || !isOver(state))
        ? await this.clusters.placements({ names: [row.cluster!] })
        : [];

    const verdict =
      !cluster || !hasOtherServer(cluster, row.agent)
        ? 'stays'
        : await (state === 'failed'
            ? this.afterFailure(row, cluster)
            : this.whileOpen(row, cluster));
    if (verdict !== 'held') this.held.delete(row.id);
    return verdict;
  }

  /** Silence alone may be the queue's, behind which the copy goes on. */
  private async whileOpen(row: WorkflowRow, cluster: Placement): Promise<Verdict> {
    const isHeard = cluster.members.some(({ name, online }) => name === row.agent && online);
    if (isHeard || primaryOf(cluster) === row.posting!.primary) return 'stays';

    const post = postFor(cluster, row.posting!.from!);
    if (!isReady(cluster, post)) return 'stays';
    return this.move(row, post, `the agent ${row.agent} is silent, and the primary has changed`);
  }

  private async afterFailure(row: WorkflowRow, cluster: Placement): Promise<Verdict> {
    const error = errorOf(row.steps)!;
    const isOffline = error.code === 'AGENT_OFFLINE';
    // The other workflows, and a backup's last steps, need no server.
    const needsServer = awaitsCommit(row.graph, succeededOf(row.steps));
    if (!isOffline && !needsServer) return 'stays';

    const hold = this.held.get(row.id) ?? { since: Date.now(), wasUnsettled: false };
    this.held.set(row.id, hold);
    const waits = Date.now() - hold.since < FAILOVER_PATIENCE ? 'held' : 'stays';
    const isStale = hostsOf(cluster).some(
      ({ online, seenAt }) => online && seenAt < hold.since + HEARTBEAT_DELAY,
    );
    if (isStale) return waits;

    const { from, primary } = row.posting!;
    const hasChanged = hold.wasUnsettled || primaryOf(cluster) !== primary;
    const problem = `the backup has failed there: ${error.message}`;
    const post = postFor(cluster, from!, hasChanged ? undefined : { agent: row.agent!, problem });
    if (primaryOf(cluster) === undefined) hold.wasUnsettled = true;
    if (!isReady(cluster, post)) return hasChanged || hold.wasUnsettled ? waits : 'stays';

    if (hasChanged) {
      return this.move(row, post, `the primary has changed or restarted (${error.message})`);
    }
    // Having fallen back to the primary, it does not go round again.
    const isSameServer = post.agent === row.agent && post.onStandby === isOnStandby(row);
    if (isSameServer || (!isOffline && !isOnStandby(row))) return 'stays';
    return this.move(
      row,
      post,
      post.posting.reason ? undefined : `it failed on ${row.agent} (${error.message})`,
    );
  }

  private async move(row: WorkflowRow, post: Post, cause: string | undefined): Promise<Verdict> {
    const { graph, redo } = reposted(row, post);
    const what = redo.size < graph.length ? 'goes on' : 'begins again';
    const since = cause === undefined ? '' : `, since ${cause}`;
    const reason = [`it ${what} on ${post.agent}${since}`, post.posting.reason]
      .filter(Boolean)
      .join('; ');

    const { numUpdatedRows } = await this.database
      .updateTable('workflows')
      .set({
        agent: post.agent,
        posting: JSON.stringify({ ...post.posting, moves: row.posting!.moves + 1, reason }),
        graph: JSON.stringify(graph),
        steps: JSON.stringify(
          graph.map((step, i) => (redo.has(step.name) ? queuedStep(step) : row.steps[i])),
        ),
        run: row.run + 1,
        revision: sql`revision + 1`,
        enqueued: false,
        stop: null,
        checkedAt: sql`now()`,
      })
      .where('id', '=', row.id)
      .where('revision', '=', row.revision)
      .where('finishedAt', 'is', null)
      .executeTakeFirst();
    if (numUpdatedRows === 0n) return 'moved';

    // The old agent may come back.
    for (const step of row.graph) if (!step.always) await this.queues.cancelStep(row, step);
    const step = graph.find(({ name }) => redo.has(name))!.name;
    await this.logs.append(post.agent, [
      { workflowId: row.id, step, at: new Date().toISOString(), level: 'notice', message: reason },
    ]);
    return 'moved';
  }
}

function isReady(cluster: Placement, post: Post): boolean {
  return !post.refusal && primaryOf(cluster) !== undefined && (post.onStandby || cluster.online);
}

function isOnStandby({ graph }: WorkflowRow): boolean {
  const { params } = graph[0]!;
  return 'onStandby' in params && params.onStandby === true;
}
