import { Queue } from 'bullmq';

import { Repeater, succeedsWithin } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';
import type { QueueConnection } from '#workflows/queue-connection';

import type { SelfBackupRow } from '../database/schema.js';

/** No worker takes its jobs. Each is only a mark, with the id of a server that has been replaced. */
const REPLACED_QUEUE = 'replaced-servers';

const INTERVAL = 2 * SECOND;

/**
 * Keeps a lost server that comes back from working beside the one that was recovered from it. It has
 * the same key, so agents would obey it: it would resume its old workflows, and apply its old policies.
 * It could do that only through the queue, so that is where its successor leaves word.
 */
export class Succession implements AsyncDisposable {
  private readonly marks: Queue;
  private readonly replaced = new AbortController();
  private repeater: Repeater | undefined;

  constructor(
    queue: QueueConnection,
    private readonly server: Pick<SelfBackupRow, 'serverId' | 'predecessors'>,
  ) {
    // The report worker logs the connection's errors, once for all.
    this.marks = new Queue(REPLACED_QUEUE, queue.options).on('error', () => {});
  }

  /** Aborts, with the error to end on, when this server is found to have been replaced. */
  get signal(): AbortSignal {
    return this.replaced.signal;
  }

  /** Throws if this server has been replaced already. From then on it keeps looking. */
  async start(): Promise<void> {
    await this.check();
    this.signal.throwIfAborted();
    this.repeater = new Repeater(
      INTERVAL,
      () => this.check(),
      () => {},
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.repeater?.stop();
    await succeedsWithin(SECOND, this.marks.close());
  }

  /** The marks are left again each time, since the queue may have been emptied. */
  private async check(): Promise<void> {
    const { serverId, predecessors } = this.server;
    if (await this.marks.getJob(serverId)) return this.replaced.abort(replacedError());
    for (const jobId of predecessors) {
      if (!(await this.marks.getJob(jobId))) await this.marks.add('replaced', {}, { jobId });
    }
  }
}

function replacedError(): PgmusterError {
  return new PgmusterError(
    'SERVER_REPLACED',
    'a recovered server has taken the place of this one on the queue',
    {
      hint: "Leave this one stopped. If it is to serve again, give it the recovered server's database, or recover it into an empty one.",
    },
  );
}
