import { setTimeout as sleep } from 'node:timers/promises';

import type { StreamStatus } from '#catalog/stream-status';
import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { SECOND } from '#common/units';
import { withDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { openRemote } from '#postgres/client/remote-server';
import { SLOT_IN_USE } from '#postgres/client/replication';
import { sqlstateOf } from '#postgres/client/sqlstate';
import { Session } from '#postgres/client/session';
import { dropSlot, readSlot } from '#postgres/client/slots';
import { standingIn, standingOf, type Standing } from '#postgres/client/standby-names';

import { DEFAULT_SLOT } from '../default-slot.js';
import type { Surroundings } from '../operation.js';

/** A stream that is well stores within a second, and a request. */
const PATIENCE = 2.5 * SECOND;

/** False if there is none. It waits a moment for a stream that has just ended to let go of it. */
export async function removeSlot(
  surroundings: Surroundings,
  connection: ConnectionSettings,
  slot: string,
): Promise<boolean> {
  await using session = await Session.open(withDatabase(connection), surroundings);
  for (
    const deadline = Date.now() + PATIENCE;
    Date.now() < deadline && (await readSlot(session, slot))?.isActive;
  ) {
    await sleep(50);
  }
  if ((await readSlot(session, slot))?.isActive) throw slotInUse(slot);
  warnIfAwaited(surroundings, await standingOf(session, slot), slot);
  return await dropSlot(session, slot);
}

/** The same over a replication connection. */
export async function removeRemoteSlot(
  surroundings: Surroundings,
  connection: ConnectionSettings,
  slot: string,
): Promise<boolean> {
  using link = await openRemote(connection, surroundings.log);
  const standing = standingIn(await link.show('synchronous_standby_names'), slot);
  for (const deadline = Date.now() + PATIENCE; ; await sleep(PATIENCE / 10)) {
    try {
      const removed = await link.dropSlot(slot);
      warnIfAwaited(surroundings, standing, slot);
      return removed;
    } catch (error) {
      if (sqlstateOf(error) !== SLOT_IN_USE) throw error;
      if (Date.now() > deadline) throw slotInUse(slot);
    }
  }
}

function slotInUse(slot: string): PgmusterError {
  return new PgmusterError('LOCKED', `the slot "${slot}" is in use`, {
    facts: { slot },
    hint: 'Stop the stream that uses it first.',
  });
}

function warnIfAwaited({ log }: Surroundings, standing: Standing, slot: string): void {
  if (standing !== 'needed') return;
  log('warning', `commits wait until "${slot}" is taken out of synchronous_standby_names`);
}

function absentStream(slot: string): StreamStatus {
  return {
    slot,
    state: 'stopped',
    synchronous: false,
    lagBytes: null,
    storedUntil: null,
    delaySeconds: null,
    problem: null,
  };
}

/**
 * Asks the primary how its stream is doing, from wherever that runs: it notes how far WAL goes now, and
 * waits for the slot to pass that. Null on a standby. Without a slot it is null too, unless commits
 * wait for one, or it `isExpected`.
 */
export async function probeStream(
  session: Session,
  named: string | undefined,
  isExpected = named !== undefined,
): Promise<StreamStatus | null> {
  const slot = named ?? DEFAULT_SLOT;
  const askedAt = Date.now();
  const first = await readSlot(session, slot);
  const isAwaited = !first?.isActive && (await standingOf(session, slot)) === 'needed';
  if (!first && (isAwaited || isExpected)) {
    const { isStandby } = await session.one<{ isStandby: boolean }>(
      'SELECT pg_is_in_recovery() AS "isStandby"',
    );
    return isStandby ? null : { ...absentStream(slot), synchronous: isAwaited };
  }
  if (!first?.isPhysical || first.serverEnd === null) return null;

  let state = first;
  const hasPassed = (): boolean => (state.position ?? -1) >= first.serverEnd!;
  while (!hasPassed() && state.isActive && Date.now() - askedAt < PATIENCE) {
    await sleep(50);
    state = (await readSlot(session, slot)) ?? { ...state, isActive: false };
  }

  const synchronous = state.isSynchronous === true || isAwaited;
  const waited = state === first || synchronous ? 0 : (Date.now() - askedAt) / SECOND;
  return {
    slot,
    state: state.isLost
      ? 'lost'
      : !state.isActive
        ? 'stopped'
        : hasPassed()
          ? 'streaming'
          : 'behind',
    synchronous,
    lagBytes: state.position === null ? null : Math.max(0, first.serverEnd - first.position!),
    storedUntil: hasPassed() && state.isActive ? formatIsoTime(askedAt) : null,
    delaySeconds: hasPassed() && state.isActive ? waited : null,
    problem: null,
  };
}
