import { DAY } from '#common/units';

/**
 * The jobs that this process is at, or has finished without the queue having taken the result. After
 * an outage the queue finds such a job's lock gone, and hands the job out again.
 */
export class Attempts {
  private readonly outcomes = new Map<string, Promise<object>>();
  private readonly expiries = new Map<string, NodeJS.Timeout>();

  has(jobId: string): boolean {
    return this.outcomes.has(jobId);
  }

  /** Runs `work`, unless an attempt at this job is under way or has succeeded. */
  join(jobId: string, work: () => Promise<object>): Promise<object> {
    const earlier = this.outcomes.get(jobId);
    if (earlier) return earlier;

    const outcome = work();
    this.outcomes.set(jobId, outcome);
    outcome.then(
      () => this.expiries.set(jobId, setTimeout(() => this.forget(jobId), DAY).unref()),
      () => this.forget(jobId),
    );
    return outcome;
  }

  forget(jobId: string): void {
    clearTimeout(this.expiries.get(jobId));
    this.expiries.delete(jobId);
    this.outcomes.delete(jobId);
  }
}
