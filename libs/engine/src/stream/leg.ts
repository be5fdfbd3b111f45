import { addAbortListener } from 'node:events';

import pg from 'pg';

import { succeedsWithin } from '#common/concurrency';
import { PgmusterError, explain, hasCode } from '#common/errors';
import { SECOND } from '#common/units';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { Replication } from '#postgres/client/replication';
import { brokenStream } from '#postgres/client/replication-messages';
import { companionOf } from '#postgres/client/slots';
import type { Standing } from '#postgres/client/standby-names';
import { formatLsn } from '#postgres/wal/lsn';

import { segmentName } from '#postgres/wal/wal-name';
import type { Operation } from '../operation.js';
import { Acknowledger } from './acknowledger.js';
import { assertNotSuperseded, knownFrom, standbyBehind } from './attach.js';
import { claimOf } from './claims.js';
import { Receiver, otherWal } from './receiver.js';
import { RemoteControl } from './remote-control.js';
import type { ServerControl } from './server-control.js';
import { openSqlControl } from './sql-control.js';

const TICK = SECOND;

/** A server that shuts down waits for its receivers. One that cannot store for this long lets go of it. */
const STALL = 5 * SECOND;

/** A server that answers nothing for this long is taken to be gone. */
const SILENCE = 20 * SECOND;

/** While WAL comes, how often the repository is asked whether the cluster has gone on elsewhere. */
const HISTORY_INTERVAL = 15 * SECOND;

export interface StreamSettings {
  readonly connection: ConnectionSettings;
  readonly slot: string;
  readonly synchronous: boolean;
  readonly compress: boolean;
  /** Use only the replication protocol, and stream from a standby or without archive_mode too. */
  readonly remote?: boolean;
  /** Told why the stream is not running, or null when it is. */
  readonly onProblem?: (problem: PgmusterError | null) => void;
}

/** What the server knows the stream by, in synchronous_standby_names. */
export function nameOf({ connection, slot }: StreamSettings): string {
  return connection.variables?.PGAPPNAME ?? slot;
}

export function openControl(
  op: Operation,
  { connection, remote }: StreamSettings,
): Promise<ServerControl> {
  return remote ? RemoteControl.open(op, connection) : openSqlControl(op, connection);
}

/** A stretch of one timeline. That of the server's current one has no end. */
interface Leg {
  readonly timeline: number;
  /** Of the segment that begins at `position`. */
  readonly name: string;
  readonly position: number;
  readonly end: number;
  readonly slotPosition: number;
  readonly standing: Standing;
  readonly isStandby: boolean;
}

/** Receives a leg over one connection, and stores all that has come when that ends. */
export async function streamLeg(op: Operation, settings: StreamSettings, leg: Leg): Promise<void> {
  const { connection, slot, synchronous, compress } = settings;
  const { timeline, position, end, slotPosition, standing } = leg;
  const known = await knownFrom(op, leg.name);
  const knownEnd = Math.max(
    position,
    ...known.entries().map(([start, { bytes }]) => start + bytes.length),
  );
  const { walSegmentSize } = op.repository.cluster;
  const segmentAt = (at: number): string =>
    segmentName({ timeline, number: Math.floor(at / walSegmentSize) }, walSegmentSize);
  const link = await Replication.open(connection, op.log);
  const { promise: stopped, resolve: stop, reject: fail } = Promise.withResolvers<void>();
  stopped.catch(() => {});
  const acknowledger = new Acknowledger(link, {
    openControl: () => openControl(op, settings),
    slot,
    name: nameOf(settings),
    synchronous,
    standing,
    onFailure: fail,
  });

  const seen = {
    reported: -1,
    storedAt: Date.now(),
    heardAt: Date.now(),
    checkedAt: Date.now(),
    serverEnd: 0,
    isOpen: false,
  };
  // A position before the slot's would move it back to WAL that may be gone.
  const report = (wantsReply = false): void => {
    const { stored } = receiver;
    if (seen.isOpen) acknowledger.report(stored >= slotPosition ? stored : 0, wantsReply);
  };
  const onProgress = (): void => {
    link.setPaused(receiver.isFull);
    if (receiver.stored === seen.reported) return;
    seen.reported = receiver.stored;
    seen.storedAt = Date.now();
    report();
    if (receiver.stored >= end) stop();
  };
  const receiver = new Receiver(op, {
    timeline,
    position,
    known,
    synchronous,
    compress,
    onProgress,
    onFailure: fail,
  });

  const tick = (): void => {
    const now = Date.now();
    if (receiver.stored === receiver.received) seen.storedAt = now;
    if (receiver.isFull) seen.heardAt = now;
    if (now - seen.storedAt > STALL) return fail(stalled());
    if (now - seen.heardAt > SILENCE) return fail(brokenStream('the server does not answer'));
    report(now - seen.heardAt > SILENCE / 4);

    if (seen.serverEnd - receiver.received > 2 * walSegmentSize) {
      // Far behind, a shutdown would wait for it to catch up, and shows only in that the server takes no connection.
      void assertTakesConnections(op, connection).catch(fail);
    }
    if (
      seen.reported > position &&
      receiver.received > checked &&
      now - seen.checkedAt > HISTORY_INTERVAL
    ) {
      seen.checkedAt = now;
      checked = receiver.received;
      void assertNotSuperseded(op, timeline).catch(
        (error: unknown) => end === Infinity && hasCode(error, 'CLUSTER_NOT_READY') && fail(error),
      );
    }
  };
  let checked = position;
  const ticker = setInterval(tick, TICK);
  using _abort = addAbortListener(op.signal, () => stop());

  try {
    const server = await link.identify();
    op.repository.assertCluster(server.systemIdentifier, 'the server');
    if (end === Infinity && server.timeline !== timeline) {
      throw brokenStream('the server has changed its timeline');
    }
    if (end === Infinity && server.position < knownEnd) {
      throw leg.isStandby ? standbyBehind() : otherWal(segmentAt(server.position), server.position);
    }

    const usesCompanion = claimOf(standing, synchronous) === 'written';
    if (usesCompanion) await link.createTemporarySlot(companionOf(slot));

    const streaming = link.stream(
      { slot: usesCompanion ? companionOf(slot) : slot, timeline, position },
      (message) => {
        if (!seen.isOpen) {
          seen.isOpen = true;
          op.log(
            'info',
            `streaming timeline ${timeline} from ${formatLsn(BigInt(position))}${synchronous ? ', synchronously' : ''}`,
          );
          settings.onProblem?.(null);
          report();
        }
        seen.heardAt = Date.now();
        seen.serverEnd = message.serverEnd;
        if (message.kind === 'wal') {
          if (message.position >= end) return;
          receiver.receive(
            message.position,
            message.bytes.subarray(0, end - message.position),
            message.serverEnd,
          );
          onProgress();
        } else if (message.wantsReply && receiver.stored < receiver.received) {
          // The server is shutting down, and asks again at once until all is stored.
          receiver.hurry();
        } else if (message.wantsReply) report();
      },
    );
    streaming.catch(() => {});
    // A timeline that has ended sends all it has at once, and only then is that stored.
    await Promise.race([end === Infinity ? streaming : streaming.then(() => stopped), stopped]);
  } finally {
    clearInterval(ticker);
    seen.isOpen = false;
    const released = acknowledger[Symbol.asyncDispose]();
    link[Symbol.dispose]();
    // When the host is lost, this is what has the last commits.
    const finishing = receiver.finish();
    while (
      !(await succeedsWithin(
        STALL,
        finishing.catch(() => {}),
      )) &&
      !op.signal.aborted
    );
    await released;
  }
}

async function assertTakesConnections(
  op: Operation,
  connection: ConnectionSettings,
): Promise<void> {
  try {
    using _link = await Replication.open(connection, op.log);
  } catch (error) {
    const { cause } = explain(error);
    if (cause instanceof pg.DatabaseError && cause.code === '57P03') {
      throw brokenStream('the server is shutting down');
    }
  }
}

function stalled(): PgmusterError {
  return new PgmusterError(
    'STORAGE_UNAVAILABLE',
    `the repository has taken nothing for ${STALL / SECOND} s`,
    {
      hint: 'The slot keeps the WAL meanwhile.',
    },
  );
}
