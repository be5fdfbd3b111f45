import { InjectQueue } from '@nestjs/bullmq';
import { Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { Queue } from 'bullmq';
import { sql } from 'kysely';

import { Repeater } from '#common/concurrency';
import { messageOf } from '#common/errors';
import { SECOND } from '#common/units';
import type { WorkflowAddress } from '#workflows/flow';
import type { Graph } from '#workflows/graphs';
import { REPORT_QUEUE } from '#workflows/names';
import { sendReport } from '#workflows/reports';

import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';
import { AgentQueues } from './agent-queues.js';
import { isOver, settle } from './step-state.js';
import type { StepDto } from './workflow.dto.js';

const SWEEP_INTERVAL = 5 * SECOND;

/** Copies the state of each open workflow's jobs into the history. */
@Injectable()
export class WorkflowTracker implements OnApplicationBootstrap, OnModuleDestroy {
  private sweeper: Repeater | undefined;

  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly queues: AgentQueues,
    @InjectQueue(REPORT_QUEUE) private readonly reports: Queue,
  ) {
    reports.on('error', () => {});
  }

  onApplicationBootstrap(): void {
    const warn = (error: unknown): void =>
      this.foundation.log('warning', `cannot check on workflows: ${messageOf(error)}`);
    this.sweeper = new Repeater(SWEEP_INTERVAL, () => this.sweep(), warn);
  }

  onModuleDestroy(): void {
    this.sweeper?.stop();
  }

  /** Safe to repeat, so the sweep finishes it for an API that died between its two writes. */
  async enqueue(workflow: WorkflowAddress & { graph: Graph }): Promise<void> {
    await this.queues.enqueue(workflow, workflow.graph);
    await this.database
      .updateTable('workflows')
      .set({ enqueued: true })
      .where('id', '=', workflow.id)
      .execute();
  }

  /**
   * A workflow is closed only by a report that was queued after its end was seen. What its agent
   * said about the catalog is ahead of that report, so it is in the database by then.
   */
  async refresh(id: string, closing: boolean): Promise<void> {
    const open = this.database.selectFrom('workflows').selectAll().where('finishedAt', 'is', null);
    const workflow = await open.where('id', '=', id).executeTakeFirst();
    if (!workflow) return;
    if (!workflow.enqueued) await this.enqueue(workflow);

    const read: StepDto[] = [];
    for (const [i, step] of workflow.graph.entries()) {
      const before = workflow.steps[i]!;
      // A step cannot be further on than what was read of the one before it.
      const blocked = read.some(({ name, state }) => !isOver(state) && step.after.includes(name));
      read.push(
        isOver(before.state) || blocked
          ? before
          : await this.queues.readStep(workflow, step, before),
      );
    }

    const { state, steps } = settle(workflow.graph, read);
    if (isOver(state) && !closing) {
      return sendReport(this.reports, { kind: 'workflow', workflowId: id, closing: true });
    }

    await this.database
      .updateTable('workflows')
      .set({
        state,
        steps: JSON.stringify(steps),
        checkedAt: sql`now()`,
        finishedAt: isOver(state) ? new Date() : null,
      })
      .where('id', '=', id)
      .where('finishedAt', 'is', null)
      .execute();
  }

  /** Agents report each change, but a report can be lost, and a dead agent sends none. */
  private async sweep(): Promise<void> {
    const quiet = await this.database
      .updateTable('workflows')
      .set({ checkedAt: sql`now()` })
      .where('finishedAt', 'is', null)
      .where('checkedAt', '<', sql<Date>`now() - ${SWEEP_INTERVAL} * interval '1 millisecond'`)
      .returning('id')
      .execute();
    for (const { id } of quiet) {
      await sendReport(this.reports, { kind: 'workflow', workflowId: id });
    }
  }
}
