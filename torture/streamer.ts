import { SECOND } from '#common/units';

import type { Child } from '../sandbox/child.js';
import { waitFor } from '../sandbox/wait.js';
import type { Stage } from './stage.js';
import { Finding } from './verdicts.js';

const PATIENCE_WITH_DAMAGE = 15 * SECOND;

/** Keeps "pgmuster stream" running on the primary in the lives that stream, as a supervisor would. */
export class Streamer {
  private child: Child | undefined;

  constructor(private readonly stage: Stage) {}

  /** Starts it unless it runs. It must not have ended by itself, unless `mayHaveEnded`. */
  keepRunning(mayHaveEnded = false): void {
    if (!this.stage.traits.streams || this.child?.running) return;
    if (this.child && !mayHaveEnded) throw new Finding('the stream has ended', this.child.stderr);
    this.child = this.stage.launch(['stream', '--synchronous']);
  }

  async kill(): Promise<void> {
    await this.child?.kill();
    this.child = undefined;
  }

  /** Waits until it has acknowledged all WAL so far. With `mayFail`, gives up when it ends or stalls. */
  async caughtUp(mayFail = false): Promise<boolean> {
    const { cluster } = this.stage;
    const lsn = await cluster.value('SELECT pg_current_wal_flush_lsn()');
    const query = `SELECT bool_or(flush_lsn >= '${lsn}') FROM pg_stat_replication
                   WHERE application_name = 'pgmuster'`;
    const deadline = Date.now() + PATIENCE_WITH_DAMAGE;
    this.keepRunning(mayFail);
    const outcome = await waitFor('the stream', async () => {
      if (mayFail && (!this.child?.running || Date.now() > deadline)) return 'failed';
      this.keepRunning();
      return (await cluster.value(query)) === 'true' ? 'done' : undefined;
    }).catch((error: unknown) => {
      throw error instanceof Finding
        ? error
        : new Finding('the stream is stuck', this.child?.stderr);
    });
    return outcome === 'done';
  }
}
