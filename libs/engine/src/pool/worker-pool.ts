import { once } from 'node:events';
import { MessageChannel, type Worker } from 'node:worker_threads';

import { mapConcurrently } from '#common/concurrency';
import { PgmusterError } from '#common/errors';

import type { Extent } from '#storage/remote/read-ahead';
import type { ObjectStore } from '#storage/object-store';
import { serveStore } from '#storage/remote/store-port';
import { takeWorker } from './early-worker.js';
import type { TaskInput, TaskName, TaskOutput, TaskReply, TaskRequest } from './tasks.js';
import type { WorkerSetUp } from './worker-context.js';

/** One thread, which does one task at a time. */
class Thread {
  private readonly worker: Worker;
  private readonly death = new AbortController();

  private readonly service: AsyncDisposable | undefined;

  constructor(setUp: WorkerSetUp, remote: ObjectStore | undefined) {
    this.worker = takeWorker();
    const channel = remote && new MessageChannel();
    this.service = channel && serveStore(remote, channel.port1);
    this.worker.postMessage({ ...setUp, port: channel?.port2 }, channel ? [channel.port2] : []);
    this.worker.on('error', (error) => this.death.abort(error));
    this.worker.on('exit', () => this.death.abort(new Error('a worker thread has ended')));
  }

  async call(request: TaskRequest): Promise<unknown> {
    this.worker.postMessage(request);
    const [reply] = (await once(this.worker, 'message', { signal: this.death.signal })) as [
      TaskReply,
    ];
    if ('output' in reply) return reply.output;

    const { code, message } = reply.error;
    throw new PgmusterError(code, message, { ...reply.error, cause: reply.stack });
  }

  async stop(): Promise<void> {
    await this.worker.terminate();
    await this.service?.[Symbol.asyncDispose]();
  }
}

/**
 * The threads that read, hash, compress and write, so that the event loop stays free to renew
 * leases and job locks. They start when first needed.
 */
export class WorkerPool {
  private givesWay = false;
  private threads: Thread[] = [];
  private idle: Thread[] = [];
  private readonly waiting: Array<(thread: Thread) => void> = [];

  constructor(
    private readonly setUp: WorkerSetUp,
    private limit: number,
    private readonly store?: ObjectStore,
  ) {}

  get size(): number {
    return this.limit;
  }

  /** For work beside a busy server: half as many threads, at a low priority. Call it before the first task. */
  giveWay(): void {
    if (!this.givesWay) this.limit = Math.ceil(this.limit / 2);
    this.givesWay = true;
  }

  /** Starts every thread now, so that they load while the caller waits for something else. */
  warmUp(): void {
    while (this.threads.length < this.size) this.idle.push(this.spawn());
  }

  async run<N extends TaskName>(task: N, input: TaskInput<N>): Promise<TaskOutput<N>> {
    const thread = await this.take();
    try {
      return (await thread.call({ task, input })) as TaskOutput<N>;
    } finally {
      const next = this.waiting.shift();
      if (next) next(thread);
      else this.idle.push(thread);
    }
  }

  /** Calls `work` for each item, as many at once as there are threads, until `signal` aborts. */
  map<T, R>(items: readonly T[], signal: AbortSignal, work: (item: T) => Promise<R>): Promise<R[]> {
    return mapConcurrently(items, this.size, (item) => {
      signal.throwIfAborted();
      return work(item);
    });
  }

  /** Like `map`. From a bucket, what each item `needs` is fetched ahead of its turn. */
  async mapReading<T, R>(
    items: readonly T[],
    signal: AbortSignal,
    needs: (item: T) => Extent[],
    work: (item: T) => Promise<R>,
  ): Promise<R[]> {
    using ahead = this.store?.capabilities.readCache?.readAhead(items.map(needs));
    return await this.map([...items.entries()], signal, ([step, item]) =>
      work(item).finally(() => ahead?.done(step)),
    );
  }

  /** Runs a task once on each thread that has started. No other task may be under way. */
  runOnEach<N extends TaskName>(task: N, input: TaskInput<N>): Promise<Array<TaskOutput<N>>> {
    const call = (thread: Thread): Promise<unknown> => thread.call({ task, input });
    return mapConcurrently(this.threads, this.size, call) as Promise<Array<TaskOutput<N>>>;
  }

  /** Ends the threads, which closes their files. A later task starts new ones. */
  async stop(): Promise<void> {
    const { threads } = this;
    this.threads = [];
    this.idle = [];
    await Promise.all(threads.map((thread) => thread.stop()));
  }

  private take(): Thread | Promise<Thread> {
    const thread = this.idle.pop() ?? (this.threads.length < this.size ? this.spawn() : undefined);
    return thread ?? new Promise((resolve) => this.waiting.push(resolve));
  }

  private spawn(): Thread {
    // The cache is on this thread, so the others must then read through this one's store.
    const thread = new Thread(
      { ...this.setUp, threads: this.size, givesWay: this.givesWay },
      this.store?.capabilities.readCache && this.store,
    );
    this.threads.push(thread);
    return thread;
  }
}
