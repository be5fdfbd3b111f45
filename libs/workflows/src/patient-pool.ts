import { setTimeout as sleep } from 'node:timers/promises';

import pg from 'pg';

import { SECOND } from '#common/units';

import type { QueueLog } from './queue-log.js';

const RETRY_INTERVAL = 2 * SECOND;

type Connected = (
  error: Error | undefined,
  client: pg.PoolClient | undefined,
  release: (error?: Error | boolean) => void,
) => void;

/**
 * A pool whose callers wait while the server is away or refuses the login, as those of a Redis
 * client do. BullMQ gives up for good if its first connection fails, and retries a later refusal
 * without a pause.
 */
export class PatientPool extends pg.Pool {
  /** Set while one loop tries the server on behalf of all callers. */
  private recovery: Promise<void> | undefined;

  constructor(
    config: pg.PoolConfig,
    /** Throws unless the database can serve as the queue. */
    private readonly assertUsable: (client: pg.PoolClient) => Promise<unknown>,
    private readonly queueLog: QueueLog,
    /** Fails the callers that wait, and all later ones. */
    private readonly abandoned: AbortSignal,
  ) {
    super(config);
    this.recovery = this.recover();
  }

  override connect(): Promise<pg.PoolClient>;
  override connect(callback: Connected): void;
  override connect(callback?: Connected): Promise<pg.PoolClient> | void {
    const connecting = this.connectPatiently();
    if (!callback) return connecting;
    connecting.then(
      (client) => callback(undefined, client, (error) => client.release(error)),
      (error: Error) => callback(error, undefined, () => {}),
    );
  }

  private async connectPatiently(): Promise<pg.PoolClient> {
    for (;;) {
      await this.recovery;
      // BullMQ knows this message, and does not try again at once.
      if (this.abandoned.aborted) throw new Error('Connection is closed.');
      try {
        return await super.connect();
      } catch {
        this.recovery ??= this.recover();
      }
    }
  }

  private async recover(): Promise<void> {
    const signal = this.abandoned;
    do {
      try {
        const client = await super.connect();
        await this.assertUsable(client).finally(() => client.release());
        this.queueLog.joined();
        break;
      } catch (error) {
        if (!signal.aborted) this.queueLog.lost(error);
        await sleep(RETRY_INTERVAL, undefined, { signal }).catch(() => {});
      }
    } while (!signal.aborted);
    this.recovery = undefined;
  }
}
