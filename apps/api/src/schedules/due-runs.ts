import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import type { Kysely, Selectable } from 'kysely';

import { hasCode } from '#common/errors';
import { SECOND } from '#common/units';
import { SCHEDULES, TASKS, type Task } from '#workflows/workflows';

import { Chores } from '../chores.js';
import { ClustersService, type Placement } from '../clusters/clusters.service.js';
import { mirrorNames } from '../clusters/mirrors.js';
import { namedCopiesOf } from '../copies/copies-to-refresh.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { appliesTo } from '../policies/schedule-times.js';
import { assertQueueIsUp } from '../workflows/queue-check.js';
import { FAILOVER_PATIENCE } from '../workflows/workflow-follower.js';
import type { Plan } from '../workflows/plan.js';
import { WorkflowPlanner } from '../workflows/workflow-planner.js';
import { WorkflowStarter } from '../workflows/workflow-starter.js';

type DueRun = Selectable<Tables['dueRuns']>;

/** Starts each due run once its cluster's agent is online and the run before it has ended. */
@Injectable()
export class DueRuns implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly clusters: ClustersService,
    private readonly planner: WorkflowPlanner,
    private readonly starter: WorkflowStarter,
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(SECOND / 2, 'start scheduled runs', async () => {
      if ((await this.due(this.database)).length === 0) return;
      await assertQueueIsUp(this.foundation.queue);
      await this.starter.enqueue(
        await this.database.inTurn('due runs', (transaction) => this.start(transaction)),
      );
    });
  }

  private async due(database: Kysely<Tables>): Promise<DueRun[]> {
    const runs = await database
      .selectFrom('dueRuns')
      .selectAll()
      .where('notBefore', '<=', new Date())
      .execute();
    return runs.sort((a, b) => TASKS.indexOf(a.task) - TASKS.indexOf(b.task));
  }

  /** The runs go and their workflows come in one transaction. */
  private async start(transaction: Kysely<Tables>): ReturnType<WorkflowStarter['record']> {
    const runs = await this.due(transaction);
    const clusters = new Map(
      (await this.clusters.placements({ names: runs.map(({ cluster }) => cluster) })).map(
        (cluster) => [cluster.name, cluster],
      ),
    );
    const open = await transaction
      .selectFrom('workflows')
      .select(['cluster', 'task'])
      .where('finishedAt', 'is', null)
      .execute();
    const busy = new Set(open.map(({ cluster, task }) => `${cluster} ${task}`));

    const plans: Array<Plan & { startedBy: string }> = [];
    for (const { cluster: name, task, policy, notBefore } of runs) {
      const cluster = clusters.get(name);
      if (cluster?.policy?.name === policy && hasWork(task, cluster) && appliesTo(task, cluster)) {
        const awaited = [task, ...(SCHEDULES.get(task)!.waitsFor ?? [])];
        if (awaited.some((other) => busy.has(`${name} ${other}`))) continue;
        const plan = await this.planOf(cluster, task);
        // Just after a switchover, no standby is streaming.
        const mayPass =
          plan.refusal?.code === 'STANDBY_NOT_READY' &&
          Date.now() - notBefore.getTime() < FAILOVER_PATIENCE;
        if (!plan.cluster.online || mayPass) continue;
        plans.push({ ...plan, startedBy: `policy ${policy}` });
        busy.add(`${name} ${task}`);
      }

      // A FULL does the work of an INCR that is due with it.
      const done: Task[] = task === 'full' ? ['full', 'incremental'] : [task];
      await transaction
        .deleteFrom('dueRuns')
        .where('cluster', '=', name)
        .where('task', 'in', done)
        .execute();
    }
    return this.starter.record(plans, transaction);
  }

  private async planOf(cluster: Placement, task: Task): Promise<Plan> {
    const { kind, request } = SCHEDULES.get(task)!;
    try {
      return await this.planner.plan(kind, cluster, request);
    } catch (error) {
      if (!hasCode(error, 'AGENT_NOT_FOUND')) throw error;
      // The policy names an agent that does not serve the cluster. The run is recorded as failed on the
      // cluster's own agent, since that shows in its history and its health, and a line in the log would not.
      const plan = await this.planner.plan(kind, cluster, { ...request, agent: cluster.agent });
      return { ...plan, refusal: error.toReport() };
    }
  }
}

/** One policy may cover clusters with mirrors or named copies, and without. */
function hasWork(task: Task, cluster: Placement): boolean {
  if (task === 'mirror') return mirrorNames(cluster.members).length > 0;
  return task !== 'copy' || namedCopiesOf(cluster).length > 0;
}
