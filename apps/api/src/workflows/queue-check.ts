import { succeedsWithin } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';
import type { QueueConnection } from '#workflows/queue-connection';

export const QUEUE_PATIENCE = 3 * SECOND;

export async function assertQueueIsUp(queue: QueueConnection): Promise<void> {
  if (await succeedsWithin(QUEUE_PATIENCE, queue.ping())) return;

  throw new PgmusterError('QUEUE_UNAVAILABLE', 'the queue does not answer', {
    hint: 'Bring it back and ask again. The command line backs up and restores without it.',
  });
}
