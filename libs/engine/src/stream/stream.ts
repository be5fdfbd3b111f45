import { addAbortListener } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import pg from 'pg';

import { type PgmusterError, explain, hasCode } from '#common/errors';
import { SECOND } from '#common/units';
import { withDatabase } from '#postgres/client/connection-settings';
import { CANNOT_STREAM, poolerRefusal } from '#postgres/client/pooler';
import { WAL_REMOVED, Replication } from '#postgres/client/replication';
import { sqlstateOf } from '#postgres/client/sqlstate';
import { brokenStream } from '#postgres/client/replication-messages';
import type { Standing } from '#postgres/client/standby-names';
import { segmentOnPath } from '#postgres/wal/timeline';
import { timelineOfName } from '#postgres/wal/wal-name';
import { assertNotOnlyMirror } from '#storage/exclusive-create';
import { backoff } from '#storage/retry';

import { endingWith, type Operation } from '../operation.js';
import { streamLease } from '../wal/stream-evidence.js';
import { hasNewStanding } from './acknowledger.js';
import { attach, type Attachment } from './attach.js';
import { remarkOn } from './claims.js';
import { nameOf, openControl, streamLeg, type StreamSettings } from './leg.js';

/**
 * Streams the primary's WAL into the repository until the signal aborts. It waits out whatever may
 * pass, and throws what needs a person: a wrong cluster, other WAL, a refused login.
 */
export async function streamWal(op: Operation, settings: StreamSettings): Promise<void> {
  assertNotOnlyMirror(op.repository.store);
  const variables = {
    PGAPPNAME: process.env.PGAPPNAME ?? settings.slot,
    PGCONNECT_TIMEOUT: '10',
    ...settings.connection.variables,
  };
  const connection = { ...withDatabase(settings.connection), variables };
  let said: string | undefined;
  let hasStreamed = false;

  for (let failures = 0; !op.signal.aborted;) {
    const onProblem = (): void => {
      hasStreamed = true;
      failures = 0;
      said = undefined;
      settings.onProblem?.(null);
    };
    try {
      await followServer(op, { ...settings, connection, onProblem });
    } catch (thrown) {
      if (op.signal.aborted) return;
      if (hasNewStanding(thrown)) {
        op.log('info', 'synchronous_standby_names has changed, so the stream begins anew');
        continue;
      }
      const error = explain(thrown);
      // A pooler that has carried the stream before is only away.
      if (error.code === 'UNSUPPORTED_POOLER' && !hasStreamed) throw error;
      if (needsPerson(error)) throw withRoleHint(error);
      settings.onProblem?.(error);
      if (said !== error.message) {
        op.log(
          error.facts.isStandby ? 'info' : 'warning',
          `not streaming, and trying again: ${error.message}. ${error.hint}`,
        );
      }
      said = error.message;
    }
    await sleep(backoff(++failures, SECOND / 10, 2 * SECOND), undefined, {
      signal: op.signal,
    }).catch(() => {});
  }
}

function withRoleHint(error: PgmusterError): PgmusterError {
  if (!(error.cause instanceof pg.DatabaseError) || error.cause.code !== '42501') return error;
  const hint = 'Give the role the right to stream: ALTER ROLE … REPLICATION.';
  return error.amended({ hint });
}

function needsPerson(error: PgmusterError): boolean {
  const sqlstate = error.cause instanceof pg.DatabaseError ? error.cause.code : undefined;
  const isRefused = sqlstate !== undefined && /^(28...|42501|3D000)$/.test(sqlstate);
  return (
    isRefused ||
    (hasCode(error, 'CONNECTION_FAILED') && error.cause === undefined) ||
    hasCode(error, 'WRONG_CLUSTER', 'WAL_CONFLICT', 'INVALID_ARGUMENT', 'FORMAT_TOO_NEW')
  );
}

/** One visit to the server: each timeline that the repository lacks WAL of, and then its current one. */
async function followServer(op: Operation, settings: StreamSettings): Promise<void> {
  const { connection, slot } = settings;
  let attachment: Attachment;
  let standing: Standing;
  {
    // A connection that stayed would hold a smart shutdown up.
    await using control = await openControl(op, settings);
    using link = await Replication.open(connection, op.log).catch((error: unknown) => {
      const isPoolers = control.isPooled && hasCode(error, 'CONNECTION_FAILED');
      throw isPoolers ? poolerRefusal(`${CANNOT_STREAM}: ${error.message}`, error) : error;
    });
    using _stop = addAbortListener(op.signal, () => link[Symbol.dispose]());
    attachment = await attach(op, control, link, slot);
    standing = await control.standing(nameOf(settings));
  }
  const remark = remarkOn(standing, settings.synchronous, nameOf(settings));
  if (remark) op.log(...remark);

  // A lease that has passed is not renewed, so the stream then begins anew.
  await using lease = settings.remote
    ? await op.repository.leases.acquire({ operation: streamLease(slot) })
    : undefined;
  await followHistory(lease ? endingWith(op, lease.lost) : op, settings, attachment, standing);
}

async function followHistory(
  op: Operation,
  settings: StreamSettings,
  attachment: Attachment,
  standing: Standing,
): Promise<void> {
  const { walSegmentSize } = op.repository.cluster;
  const { history, slotPosition, isStandby } = attachment;
  for (let number = attachment.first; !op.signal.aborted;) {
    const name = segmentOnPath(history, number, walSegmentSize);
    const timeline = timelineOfName(name);
    // The segment of a fork is taken from the new timeline, which has a copy of its start.
    const fork = history.ancestors.find((ancestor) => ancestor.timeline === timeline);
    const until = fork ? Math.floor(Number(fork.until) / walSegmentSize) : Infinity;
    const leg = {
      timeline,
      name,
      position: number * walSegmentSize,
      end: until * walSegmentSize,
      slotPosition,
      standing,
      isStandby,
    };
    try {
      await streamLeg(op, settings, leg);
      if (!fork) throw brokenStream('the server has ended it');
      number = until;
    } catch (error) {
      const isGone = sqlstateOf(error) === WAL_REMOVED;
      if (!isGone || leg.position + walSegmentSize > slotPosition) throw error;
      op.log(
        'warning',
        `${name} is neither in the repository nor on the server; unless an archiver still has it, take a backup`,
      );
      number++;
    }
  }
}
