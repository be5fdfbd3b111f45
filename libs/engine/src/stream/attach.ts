import { PgmusterError, hasCode, unlessCorrupt } from '#common/errors';
import type { Replication, ServerIdentity } from '#postgres/client/replication';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { parseSegmentName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import { findLivingHistory } from '../history/find-living.js';
import { highestTimeline, noteSighting } from '../journal/sightings.js';
import type { Operation } from '../operation.js';
import { settleStreamed } from '../wal/settle-streamed.js';
import { storeHistory } from '../wal/store-history.js';
import { otherWal, type KnownWal } from './receiver.js';
import type { ServerControl } from './server-control.js';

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
  readonly isStandby: boolean;
}

/** Checks that the server is of the cluster's living history, stores its history, and makes sure of the slot. */
export async function attach(
  op: Operation,
  control: ServerControl,
  link: Replication,
  slot: string,
): Promise<Attachment> {
  const { repository } = op;
  const server = await link.identify();
  repository.assertCluster(server.systemIdentifier, 'the server');
  const { isStandby } = await control.admit(slot);
  try {
    await assertNotSuperseded(op, server.timeline);
  } catch (error) {
    if (hasCode(error, 'CLUSTER_NOT_READY')) await control.releaseSlot(slot);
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
  const slotPosition = await control.ensureSlot(slot, history);
  return {
    history,
    slotPosition,
    isStandby,
    first: await firstSegment(op, link, history, slotPosition, { ...server, isStandby }),
  };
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

/**
 * From the slot's segment, back over those that the repository lacks, as after a failover, or on over
 * those that the archiver has stored meanwhile. The last of these is received again, to compare.
 */
async function firstSegment(
  { repository }: Operation,
  link: Replication,
  history: History,
  slotPosition: number,
  { timeline, isStandby }: ServerIdentity & { isStandby: boolean },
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
  if (ahead) throw isStandby ? standbyBehind() : otherWal(ahead, current * walSegmentSize);

  // A backup that reached a new primary before the stream has stored its own WAL, and not that since the fork.
  const fork = history.ancestors.at(-1);
  const atFork = fork && Math.floor(Number(fork.until) / walSegmentSize);
  const lacksFork = atFork !== undefined && atFork >= earliest && !archived.has(nameOf(atFork));

  let first = lacksFork ? Math.min(atFork, atSlot) : atSlot;
  while (archived.has(nameOf(first)) && archived.has(nameOf(first + 1))) first++;
  if (archived.has(nameOf(first))) return first;
  while (first > earliest && !archived.has(nameOf(first - 1))) first--;
  return archived.has(nameOf(first - 1)) ? first : atSlot;
}

/** A standby that has just started is behind what it has sent before, and so is one that follows a stream from its primary. */
export function standbyBehind(): PgmusterError {
  return new PgmusterError('CLUSTER_NOT_READY', 'the standby has less WAL than the repository', {
    hint: 'The stream begins when it has caught up.',
  });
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
