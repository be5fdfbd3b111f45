import { PgmusterError } from '#common/errors';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';
import { advanceSlot, createSlot, dropSlot, readSlot } from '#postgres/client/slots';
import { standingOf } from '#postgres/client/standby-names';

import type { Operation } from '../operation.js';
import type { ServerControl } from './server-control.js';

/** For a stream that goes beside the archiver of a primary. */
export async function openSqlControl(
  op: Operation,
  connection: ConnectionSettings,
): Promise<ServerControl> {
  const session = await Session.open(connection, op);
  return {
    isPooled: session.isPooled,
    standing: (name) => standingOf(session, name),
    admit: (slot) => assertArchivingPrimary(op, session, slot).then(() => ({ isStandby: false })),
    ensureSlot: (slot) => ensureSlot(op, session, slot),
    advanceSlot: (slot, to) => advanceSlot(session, slot, to),
    releaseSlot: (slot) => releaseSlot(op, session, slot),
    [Symbol.asyncDispose]: () => session[Symbol.asyncDispose](),
  };
}

async function assertArchivingPrimary(
  op: Operation,
  session: Session,
  slot: string,
): Promise<void> {
  const { isStandby, mode } = await session.one<{ isStandby: boolean; mode: string }>(
    `SELECT pg_is_in_recovery() AS "isStandby", current_setting('archive_mode') AS mode`,
  );
  if (isStandby) {
    await releaseSlot(op, session, slot);
    throw new PgmusterError('CLUSTER_NOT_READY', 'the server is in recovery', {
      facts: { isStandby },
      hint: 'The stream begins when it is the primary.',
    });
  }
  if (mode !== 'off') return;
  throw new PgmusterError('CLUSTER_NOT_READY', 'the server has archive_mode off, as a copy does', {
    facts: { archive_mode: mode },
    hint: 'A stream goes beside archiving, which closes its gaps. "pgmuster init" prints the settings. Commits that wait for the stream hang until then, unless you take it out of synchronous_standby_names. With --remote it needs no archiving.',
  });
}

async function releaseSlot({ log }: Operation, session: Session, slot: string): Promise<void> {
  if ((await readSlot(session, slot))?.isActive === false && (await dropSlot(session, slot))) {
    log('notice', `removed the slot "${slot}" from a server that is no longer the primary`);
  }
}

async function ensureSlot({ log }: Operation, session: Session, slot: string): Promise<number> {
  const found = await readSlot(session, slot);
  if (found && !found.isPhysical) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${slot}" is a logical slot`, {
      facts: { slot },
      hint: 'Give another name with --slot.',
    });
  }
  if (found && !found.isLost && found.position !== null) return found.position;

  if (found) {
    log(
      'warning',
      `the server has given the slot "${slot}" up, as max_slot_wal_keep_size allows; beginning with a new one. The archiver has to store what lies between`,
    );
    await dropSlot(session, slot);
  } else log('notice', `making the slot "${slot}"; "pgmuster stream --drop-slot" removes it`);
  await createSlot(session, slot);
  return (await readSlot(session, slot))!.position!;
}
