import { hash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { PgmusterError } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';
import { decodeFailure } from '#workflows/failure';
import { queueOfStep } from '#workflows/flow';
import type { Step } from '#workflows/graphs';
import { signOrder } from '#workflows/signing';

import type { Placement } from '../clusters/clusters.service.js';
import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';
import { AgentQueues } from '../workflows/agent-queues.js';
import { assertQueueIsUp } from '../workflows/queue-check.js';

/** Proxies give up on a request that takes much longer. */
const PATIENCE = 10 * SECOND;

/** An answer that nobody has fetched for this long is asked for again. */
const MAX_AGE = 10 * MINUTE;

/** Has an agent run one step that only reads. That is no workflow, so it leaves nothing in the history. */
@Injectable()
export class AgentLooks {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly queues: AgentQueues,
  ) {}

  /** Returns the step's result, or undefined while the agent is still at it. The same call then goes on waiting. */
  async ask(cluster: Placement, step: Step): Promise<object | undefined> {
    const { name, agent } = cluster;
    if (!cluster.online) {
      throw new PgmusterError('CONFLICT', `the agent ${agent} is silent`, {
        facts: { agent },
        hint: 'Only an agent can read the repository. Start it, and ask again.',
      });
    }
    await assertQueueIsUp(this.foundation.queue);

    const queue = this.queues.queue(queueOfStep(agent, step));
    const jobId = await this.jobIdOf(name, step);
    const order = { agent, jobId, workflowId: '', run: 1, cluster: name, carried: [] };
    const data = signOrder(
      { ...order, job: step.job, params: step.params },
      this.foundation.signingKey,
    );

    for (const deadline = Date.now() + PATIENCE; Date.now() < deadline; await sleep(50)) {
      // The state first: a job that it calls finished then has its outcome too.
      const state = await queue.getJobState(jobId);
      const job = await queue.getJob(jobId);
      if (!job) await queue.add(step.job, data, { jobId });
      if (!job?.finishedOn || (state !== 'completed' && state !== 'failed')) continue;

      await queue.remove(jobId);
      if (Date.now() - job.timestamp > MAX_AGE) continue;
      if (state === 'completed') return job.returnvalue;
      throw PgmusterError.fromReport(decodeFailure(job.failedReason));
    }
    return undefined;
  }

  /** All who ask the same about the same backups share one job, so viewers cannot fill the agent's queue. */
  private async jobIdOf(cluster: string, { job, params }: Step): Promise<string> {
    const { backups } = await this.database
      .selectFrom('backups')
      .select(sql<string | null>`sum(hashtextextended(summary::text, 0))`.as('backups'))
      .where('cluster', '=', cluster)
      .executeTakeFirstOrThrow();
    return `look-${hash('sha256', JSON.stringify([cluster, job, params, backups])).slice(0, 24)}`;
  }
}
