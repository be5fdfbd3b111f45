import { formatSize } from '#common/units';
import { editConfig } from '#patroni/layout';
import type { Session } from '#postgres/client/session';

import { probeStream } from '../stream/slot.js';
import { outcomeOf, type Outcome } from './finding.js';

/** Undefined when no slot is named, and the server lacks the usual one. */
export async function checkStream(
  session: Session,
  named: string | undefined,
  isMember: boolean,
): Promise<Outcome | undefined> {
  const stream = await probeStream(session, named);
  if (!stream) return undefined;
  const { limit } = await session.one<{ limit: string | null }>(
    `SELECT current_setting('max_slot_wal_keep_size', true) AS limit`,
  );
  const { slot, state, lagBytes, synchronous } = stream;

  return outcomeOf(
    [
      state !== 'streaming' && [
        `the stream is ${state}${synchronous ? ', commits wait for it' : ''}, and the slot "${slot}" ${lagBytes === null && state === 'stopped' ? 'does not exist' : `keeps ${formatSize(lagBytes ?? 0)} of WAL`}`,
        'Start "pgmuster stream", or see its log. "pgmuster stream --drop-slot" removes the slot.',
      ],
      limit === '-1' && [
        'max_slot_wal_keep_size is unlimited, so a stream that is away can fill the disk',
        `It holds for every slot, a standby's or a subscriber's too, and one that falls further behind is lost. Set it to what pg_wal can spare${isMember ? `: ${editConfig({ max_slot_wal_keep_size: '10GB' })}` : '.'}`,
      ],
      limit === null && [
        'PostgreSQL 12 cannot limit what a slot keeps',
        'Watch "pgmuster status" for a stream that is away.',
      ],
    ],
    `the slot "${slot}" is streamed${synchronous ? ', and commits wait for it' : ''}`,
  );
}
