import { Queue, type Job } from 'bullmq';
import { sql } from 'kysely';
import * as v from 'valibot';

import { Repeater, succeedsWithin } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';
import type { QueueConnection } from '#workflows/queue-connection';

import type { Database } from '../database/database.js';
import type { SelfBackupRow } from '../database/schema.js';

/** No worker takes its jobs. Each is only a mark, with the id of a server that has been replaced. */
const REPLACED_QUEUE = 'replaced-servers';

const INTERVAL = 2 * SECOND;

/** A mark's data: the server that has left it. */
const HeirSchema = v.object({ serverId: v.string(), recoveredAt: v.number() });
type Heir = v.InferOutput<typeof HeirSchema>;

/**
 * Keeps a lost server that comes back from working beside the one that was recovered from it. It has
 * the same key, so agents would obey it: it would resume its old workflows, and apply its old policies.
 * It could do that only through the queue, so that is where its successor leaves word.
 */
export class Succession implements AsyncDisposable {
  private readonly marks: Queue;
  private readonly replaced = new AbortController();
  private readonly own: Heir;
  private readonly predecessors: Set<string>;
  private repeater: Repeater | undefined;

  constructor(
    queue: QueueConnection,
    private readonly database: Database,
    { serverId, recoveredAt, predecessors }: SelfBackupRow,
  ) {
    this.own = { serverId, recoveredAt: recoveredAt?.getTime() ?? 0 };
    this.predecessors = new Set(predecessors);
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
    if (await this.marks.getJob(this.own.serverId)) return this.replaced.abort(replacedError());
    for (const jobId of this.predecessors) {
      const mark = await this.marks.getJob(jobId);
      if (!mark) await this.marks.add('replaced', this.own, { jobId });
      else if (this.isRival(mark.data)) await this.contest(mark, mark.data);
    }
  }

  /** Whether it was recovered from the same server as this one, neither knowing of the other. */
  private isRival(heir: unknown): heir is Heir {
    if (!v.is(HeirSchema, heir)) return false;
    return heir.serverId !== this.own.serverId && !this.predecessors.has(heir.serverId);
  }

  /**
   * The later recovery replaces the earlier, in the backup too. The earlier only makes itself known,
   * and does not end of its own accord: the other may be dead, and later only by its host's clock.
   */
  private async contest(mark: Job, rival: Heir): Promise<void> {
    const { own } = this;
    const lead = own.recoveredAt - rival.recoveredAt || own.serverId.localeCompare(rival.serverId);
    if (lead < 0) return mark.updateData(own);

    await this.database
      .updateTable('selfBackup')
      .set({ predecessors: sql`array_append(predecessors, ${rival.serverId})` })
      .where('serverId', '=', own.serverId)
      .execute();
    this.predecessors.add(rival.serverId);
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
