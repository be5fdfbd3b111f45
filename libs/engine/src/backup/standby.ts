import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError, type Facts } from '#common/errors';
import { SECOND } from '#common/units';
import { latestCheckpoint, type Checkpoint } from '#postgres/client/backup-protocol';
import { formatLsn, parseLsn, type Lsn } from '#postgres/wal/lsn';
import type { Session } from '#postgres/client/session';

import type { Operation } from '../operation.js';

const DEFAULT_TIMEOUT_SECONDS = 300;

export function standbyNotReady(message: string, hint: string, facts: Facts = {}): PgmusterError {
  return new PgmusterError('STANDBY_NOT_READY', message, { facts, hint });
}

/** Returns how far it has replayed. A promoted standby writes pages that the primary's WAL lacks. */
export async function assertStillStandby(standby: Session): Promise<Lsn> {
  const row = await standby.one<{ recovering: boolean; lsn: string | null }>(
    'SELECT pg_is_in_recovery() AS recovering, pg_last_wal_replay_lsn()::text AS lsn',
  );
  if (row.recovering && row.lsn !== null) return parseLsn(row.lsn);

  throw standbyNotReady(
    'the server at the standby address is not in recovery',
    'If it has been promoted, take a full backup of it as the primary. Else check --standby-host and --standby-port.',
  );
}

/** Waits until the standby has replayed the primary's checkpoint and flushed its own buffers. */
export async function awaitRestartPoint(
  op: Operation,
  standby: Session,
  checkpoint: Checkpoint,
  timeoutSeconds = DEFAULT_TIMEOUT_SECONDS,
): Promise<void> {
  let seen = -1n;
  let deadline = 0;

  for (let pause = 10; ; pause = Math.min(pause * 1.5, SECOND)) {
    const replayed = await assertStillStandby(standby);
    if (replayed > checkpoint.lsn) {
      await standby.query('CHECKPOINT');
      const restartPoint = await latestCheckpoint(standby);
      if (restartPoint.lsn >= checkpoint.lsn) return assertSameTimeline(restartPoint, checkpoint);
    }

    if (seen === -1n && replayed <= checkpoint.lsn) {
      op.log('info', `waiting for the standby to replay ${formatLsn(checkpoint.lsn)}`);
    }
    if (replayed !== seen) {
      seen = replayed;
      deadline = Date.now() + timeoutSeconds * SECOND;
    }
    if (Date.now() > deadline) {
      throw standbyNotReady(
        'the standby does not catch up with the start of the backup',
        'Check that it follows this primary and that its replay is not paused, or raise --standby-timeout.',
        { replayed: formatLsn(replayed), needed: formatLsn(checkpoint.lsn) },
      );
    }
    await sleep(pause, undefined, { signal: op.signal });
  }
}

function assertSameTimeline(standby: Checkpoint, primary: Checkpoint): void {
  if (standby.timeline === primary.timeline) return;
  throw standbyNotReady(
    'the standby is on another timeline than the primary',
    'It follows another server. Check both addresses.',
    {
      standbyTimeline: standby.timeline,
      primaryTimeline: primary.timeline,
    },
  );
}
