import { PgmusterError, hasCode, unlessCorrupt } from '#common/errors';
import type { Replication, ServerIdentity } from '#postgres/client/replication';
import type { Session } from '#postgres/client/session';
import { createSlot, dropSlot, readSlot } from '#postgres/client/slots';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import {
  parseSegmentName,
  timelineOfName,
  walFileKind,
} from '#postgres/wal/wal-name';

import { findLivingHistory } from '../history/find-living.js';
import { highestTimeline, noteSighting } from '../journal/sightings.js';
import type { Operation } from '../operation.js';
import { settleStreamed } from '../wal/settle-streamed.js';
import { storeHistory } from '../wal/store-history.js';
import { otherWal, type KnownWal } from './receiver.js';

/** How far before its slot a stream looks for segments that the repository lacks. */
const MAX_LOOK_BACK = 64;

/** In the journal, the place of a primary that is known only by its connection. */
const STREAMED_SERVER = '/(streamed)';

export interface Attachment {
  readonly history: History;
  /** The segment to begin with. */
  readonly first: number;
  /** From where the slot keeps WAL. The server may have removed what lies before. */
  readonly slotPosition: number;
}

/** Checks that the server is the cluster's living primary, stores its history, and makes sure of the slot. */
export async function attach(
  op: Operation,
  session: Session,
  link: Replication,
  slot: string,
): Promise<Attachment> {
  const { repository } = op;
  const server = await link.identify();
  repository.assertCluster(server.systemIdentifier, 'the server');
  await assertArchivingPrimary(op, session, slot);
  try {
    await assertNotSuperseded(op, server.timeline);
  } catch (error) {
    if (hasCode(error, 'CLUSTER_NOT_READY')) await releaseSlot(op, session, slot);
    throw error;
  }

  const history = await storeHistory(op, link, server.timeline);
  if (server.timeline > 1 && server.timeline === (await highestTimeline(repository))) {
    const { timeline } = server;
    await noteSighting(repository, {
      kind: 'primary',
      pgdata: STREAMED_SERVER,
      timeline,
      known: timeline,
    });
  }
  await settleStreamed(repository);
  const slotPosition = await ensureSlot(op, session, slot);
  return {
    history,
    slotPosition,
    first: await firstSegment(op, link, history, slotPosition, server),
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
    hint: 'A stream goes beside archiving, which closes its gaps. "pgmuster init" prints the settings. Commits that wait for the stream hang until then, unless you take it out of synchronous_standby_names.',
  });
}

/** On a server that is no longer the primary, the slot would keep WAL for ever. */
async function releaseSlot({ log }: Operation, session: Session, slot: string): Promise<void> {
  if ((await readSlot(session, slot))?.isActive === false && (await dropSlot(session, slot))) {
    log('notice', `removed the slot "${slot}" from a server that is no longer the primary`);
  }
}

/** A mere fork may be a test copy's, and stopping for that would hold the real primary's commits up. */
export async function assertNotSuperseded(op: Operation, timeline: number): Promise<void> {
  const { repository } = op;
  if ((await highestTimeline(repository)) <= timeline) return;
  const catalog = await repository.records.load();
  const { claimed, reason } = await findLivingHistory(op, catalog, {
    // That it runs here is no evidence: a former primary does too.
    directory: { timeline, lastRun: { kind: 'unknown' } },
  });
  if (claimed <= timeline) return;
  throw new PgmusterError(
    'CLUSTER_NOT_READY',
    `the server is on timeline ${timeline}, and the cluster has gone on in ${claimed}: ${reason}`,
    {
      facts: { timeline, living: claimed },
      hint: 'Stop this former primary, and stream from the new one. If this is the real one, take a backup of it.',
    },
  );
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

/**
 * From the slot's segment, back over those that the repository lacks, as after a failover, or on over
 * those that the archiver has stored meanwhile. The last of these is received again, to compare.
 */
async function firstSegment(
  { repository }: Operation,
  link: Replication,
  history: History,
  slotPosition: number,
  { timeline }: ServerIdentity,
): Promise<number> {
  const { walSegmentSize } = repository.cluster;
  const nameOf = (number: number): string => segmentOnPath(history, number, walSegmentSize);
  const atSlot = Math.floor(slotPosition / walSegmentSize);
  const earliest = Math.max(1, atSlot - MAX_LOOK_BACK);
  const archived = new Set(
    (await repository.wal.names.from(nameOf(earliest))).filter(
      (name) => walFileKind(name) === 'segment',
    ),
  );

  // Asked after the listing, so a server that is behind it has lost WAL.
  const current = Math.floor((await link.identify()).position / walSegmentSize);
  const ahead = [...archived, ...(await repository.stream.names())].find((name) => {
    const segment = parseSegmentName(name, walSegmentSize);
    return segment.timeline === timeline && segment.number > current;
  });
  if (ahead) throw otherWal(ahead, current * walSegmentSize);

  let first = atSlot;
  while (archived.has(nameOf(first)) && archived.has(nameOf(first + 1))) first++;
  if (archived.has(nameOf(first))) return first;
  while (first > earliest && !archived.has(nameOf(first - 1))) first--;
  return archived.has(nameOf(first - 1)) ? first : atSlot;
}

/** What the repository has of a timeline from a segment on: that one if it is archived, and the streamed ones. */
export async function knownFrom(
  { repository, log }: Operation,
  first: string,
): Promise<Map<number, KnownWal>> {
  const { wal, stream, cluster } = repository;
  const startOf = (name: string): number =>
    parseSegmentName(name, cluster.walSegmentSize).number * cluster.walSegmentSize;
  const known = new Map<number, KnownWal>();

  for (const name of await stream.names()) {
    const streamed =
      name >= first && timelineOfName(name) === timelineOfName(first) && (await stream.read(name));
    if (!streamed) continue;
    if (streamed.isBroken) {
      log('warning', `a streamed piece of ${name} is missing or damaged, and is stored again`);
    }
    known.set(startOf(name), {
      bytes: streamed.bytes.subarray(0, streamed.length),
      isArchived: false,
    });
  }
  const whole = await unlessCorrupt(wal.read('archived', first));
  if (whole) known.set(startOf(first), { bytes: whole.bytes, isArchived: true });
  return known;
}
