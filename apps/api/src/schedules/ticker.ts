import { InjectQueue, OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import type { OnApplicationBootstrap } from '@nestjs/common';
import { Queue, type Job } from 'bullmq';
import type { Selectable } from 'kysely';

import { inRuns } from '#common/concurrency';
import { SECOND } from '#common/units';
import { SCHEDULE_QUEUE } from '#workflows/names';
import type { Task } from '#workflows/workflows';

import { SILENCE } from '../agents/agents.service.js';
import { Chores } from '../chores.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { ticksOf } from '../policies/cron.js';
import { delayOf } from '../policies/schedule-times.js';
import { PoliciesService } from '../policies/policies.service.js';

const RECONCILE_INTERVAL = 10 * SECOND;

type Schedule = Selectable<Tables['schedules']>;

/**
 * Turns each tick of a schedule into due runs. BullMQ's job schedulers say when to look; the database
 * says whether a tick is new, so that none fires twice and one that was missed fires late.
 */
@Processor(SCHEDULE_QUEUE)
export class Ticker extends WorkerHost implements OnApplicationBootstrap {
  constructor(
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly policies: PoliciesService,
    private readonly clusters: ClustersService,
    @InjectQueue(SCHEDULE_QUEUE) private readonly queue: Queue,
  ) {
    super();
    queue.on('error', () => {});
  }

  onApplicationBootstrap(): void {
    const what = 'keep the schedules';
    this.chores.every(RECONCILE_INTERVAL, what, () => this.reconcile());
    this.policies.on('change', () => void this.reconcile().catch(this.chores.warning(what)));
  }

  /** Nest would close the worker last, after what its jobs need. */
  onModuleDestroy(): Promise<void> {
    return this.worker.close();
  }

  /** The report worker logs the connection's errors, once for all. */
  @OnWorkerEvent('error')
  onError(): void {}

  async process({ data }: Job<{ policy: string; task: Task }>): Promise<void> {
    const schedule = await this.database
      .selectFrom('schedules')
      .selectAll()
      .where('policy', '=', data.policy)
      .where('task', '=', data.task)
      .executeTakeFirst();
    if (schedule) await this.fire(schedule);
  }

  /** Makes the queue's schedulers those of the database, as after a restart of an empty Redis. */
  private async reconcile(): Promise<void> {
    const present = new Map(
      (await this.queue.getJobSchedulers()).map((scheduler) => [scheduler.key, scheduler]),
    );

    for (const schedule of await this.database.selectFrom('schedules').selectAll().execute()) {
      const { policy, task, cron, timezone } = schedule;
      const id = `${policy}@${task}`;
      const { pattern, tz, next = 0 } = present.get(id) ?? {};
      present.delete(id);

      if (pattern !== cron || tz !== timezone || next < Date.now() - SILENCE) {
        const template = {
          name: task,
          data: { policy, task },
          opts: { removeOnComplete: true, removeOnFail: 100 },
        };
        await this.queue.upsertJobScheduler(id, { pattern: cron, tz: timezone }, template);
      }
      await this.fire(schedule);
    }
    for (const id of present.keys()) await this.queue.removeJobScheduler(id);
  }

  private async fire({ policy, task, cron, timezone, firedAt }: Schedule): Promise<void> {
    const ticks = ticksOf(cron, timezone);
    const tick = new Date(ticks.last);
    if (tick <= firedAt) return;

    // After an outage the starts are still spread, from now.
    const from = Date.now() - ticks.last > RECONCILE_INTERVAL ? Date.now() : ticks.last;
    const { cluster: only } = await this.policies.get(policy);
    const runs = (
      await this.clusters.placements({ names: only === undefined ? undefined : [only] })
    )
      .filter((cluster) => cluster.policy?.name === policy)
      .map(({ name, policy: spec }) => ({
        cluster: name,
        task,
        policy,
        tick,
        notBefore: new Date(from + delayOf(spec!, name, ticks)),
      }));

    await this.database.transaction().execute(async (transaction) => {
      const { numUpdatedRows } = await transaction
        .updateTable('schedules')
        .set({ firedAt: tick })
        .where('policy', '=', policy)
        .where('task', '=', task)
        .where('firedAt', '<', tick)
        .executeTakeFirst();
      for (const values of numUpdatedRows > 0n ? inRuns(runs, 1000) : []) {
        await transaction
          .insertInto('dueRuns')
          .values(values)
          .onConflict((conflict) => conflict.doNothing())
          .execute();
      }
    });
  }
}
