import type { OnModuleDestroy } from '@nestjs/common';
import { Queue } from 'bullmq';

import { Repeater } from '#common/concurrency';
import { messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';
import { clearAbandonedDrills } from '#engine/drill/scratch';
import { jobIdOfStep } from '#workflows/flow';
import { LANES, agentQueue } from '#workflows/names';
import type { QueueConnection } from '#workflows/queue-connection';

import type { LiveFile } from './live-file.js';

const SWEEP_INTERVAL = 30 * SECOND;

/** The owner of a workflow's drill: the job that is to remove it, and its agent. */
export function drillOwner(agent: string, id: string, run: number): string {
  return `${jobIdOfStep({ id, run }, 'cleanup')}@${agent}`;
}

/** Removes the drills whose clean-up job the queue has lost, or which has failed. */
export class DrillSweeper implements OnModuleDestroy {
  private readonly queues: Queue[];
  private readonly repeater: Repeater;

  constructor(file: LiveFile, connection: QueueConnection, log: Log) {
    const agent = file.current;
    this.queues = LANES.map((lane) =>
      new Queue(agentQueue(agent.name, lane), connection.options).on('error', () => {}),
    );
    const isAbandoned = async (owner: string): Promise<boolean> => {
      const [jobId, name] = owner.split('@');
      if (name !== agent.name) return false;
      const states = await Promise.all(this.queues.map((queue) => queue.getJobState(jobId!)));
      return states.every((state) => ['unknown', 'completed', 'failed'].includes(state));
    };

    const sweep = async (): Promise<void> => {
      for (const path of await clearAbandonedDrills(file.current.scratchPath, isAbandoned)) {
        log('notice', `removed the abandoned drill "${path}"`);
      }
    };
    this.repeater = new Repeater(SWEEP_INTERVAL, sweep, (error) =>
      log('warning', `cannot clear old drills: ${messageOf(error)}`),
    );
  }

  async onModuleDestroy(): Promise<void> {
    this.repeater.stop();
    await Promise.all(this.queues.map((queue) => queue.close()));
  }
}
