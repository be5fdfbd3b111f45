import { hostname } from 'node:os';

import { hasContent, holdsData } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import {
  livingHistory,
  type Evidence,
  type LivingHistory,
  type LocalCluster,
} from '#catalog/living-history';
import type { Lsn } from '#postgres/wal/lsn';
import { countCommits, type Commits } from '#postgres/wal/wal-commits';
import {
  parseSegmentName,
  segmentStart,
  timelineOfName,
  walFileKind,
} from '#postgres/wal/wal-name';
import type { Repository } from '#repository/repository';

import type { Operation } from '../operation.js';
import { availableWal, type WalInventory } from '../wal/wal-inventory.js';
import { isArchived, readSegments, type WalSource } from '../wal/wal-source.js';
import { primaryTimeline } from '../journal/sightings.js';

/** How many segments are read in search of a branch's last commit. */
const MAX_LOOK_BACK = 16;

/** An archived segment never changes, and an agent asks every few seconds. */
const lastCommits = new WeakMap<Repository, Map<string, Lsn | undefined>>();

type Reading = Pick<Operation, 'repository' | 'arclogPath'>;

/** What a caller has seen for itself. Of the three servers, the first that is given counts. */
export interface Seen {
  /** Unset, it is the WAL in the repository and in ARCLOG_PATH. */
  readonly inventory?: WalInventory;
  /** The primary that a new standby is to follow. */
  readonly upstream?: LocalCluster;
  /** The directory that the caller works on, if it is known to be the cluster's. */
  readonly directory?: LocalCluster;
  /** The cluster's running server. Unset, it is looked for where the newest backup was taken. */
  readonly live?: LocalCluster;
}

/** The history that the cluster went on in, with the piece of evidence that decided it. */
export async function findLivingHistory(
  op: Reading,
  catalog: Catalog,
  seen: Seen = {},
): Promise<LivingHistory> {
  return livingHistory(await gatherEvidence(op, catalog, seen));
}

async function gatherEvidence(op: Reading, catalog: Catalog, seen: Seen): Promise<Evidence> {
  const { repository } = op;
  const { walSegmentSize } = repository.cluster;
  const inventory = seen.inventory ?? (await availableWal(op));
  const { histories } = inventory;
  const streamed = histories.size > 1 ? await inventory.streamed() : [];
  const segments = [...inventory.files.values(), ...streamed].filter(
    ({ name }) => walFileKind(name) === 'segment',
  );
  const written = new Set(segments.map(({ name }) => timelineOfName(name)));

  // What earlier restores saved is left out, so that a restore and a window judge alike.
  const lastSegments = new Map(
    segments
      .filter(
        (source) =>
          isArchived(source) || source.origin === 'destination' || source.origin === 'streamed',
      )
      .sort((a, b) => (a.name < b.name ? -1 : 1))
      .map((source) => [timelineOfName(source.name), source]),
  );
  const forks = [...histories.values()].flatMap(({ ancestors }) => ancestors.at(-1) ?? []);

  const reached = new Map<number, Lsn>();
  for (const [timeline, source] of lastSegments) {
    const start = segmentStart(
      parseSegmentName(source.name, walSegmentSize).number,
      walSegmentSize,
    );
    const holdsFork = forks.some(
      ({ timeline: parent, until }) =>
        parent === timeline && until > start && until < start + BigInt(walSegmentSize),
    );
    reached.set(timeline, (holdsFork ? await lastCommitIn(repository, source) : start) ?? start);
  }

  const local =
    seen.upstream ??
    seen.directory ??
    seen.live ??
    (histories.size > 1 ? await runningSource(repository, catalog) : undefined);
  return { catalog, histories, written, reached, local };
}

/** The directory of the newest backup, if it is on this host and runs as a primary. */
export async function runningSource(
  repository: Repository,
  { backups }: Catalog,
): Promise<LocalCluster | undefined> {
  const source = backups.filter(hasContent).find(holdsData)?.content.source;
  if (source?.host !== hostname() || source.pgdata === '') return undefined;

  const timeline = await primaryTimeline(repository, source.pgdata);
  return timeline === undefined
    ? undefined
    : { timeline, lastRun: { kind: 'running', at: Date.now() } };
}

async function lastCommitIn(repository: Repository, source: WalSource): Promise<Lsn | undefined> {
  const known = lastCommits.get(repository) ?? new Map<string, Lsn | undefined>();
  lastCommits.set(repository, known);
  if (isArchived(source) && known.has(source.name)) return known.get(source.name);

  const lsn = (await countCommits(readSegments(repository, [source]), 0n)).last?.lsn;
  if (isArchived(source)) known.set(source.name, lsn);
  return lsn;
}

/** A timeline's last commit from `from` on, if it lies near the timeline's end. */
export async function lastCommitOn(
  repository: Repository,
  inventory: WalInventory,
  timeline: number,
  from: Lsn,
): Promise<Commits['last'] | 'long ago'> {
  const { walSegmentSize } = repository.cluster;
  const sources = inventory
    .segmentsOf(timeline)
    .filter(
      ({ name }) =>
        segmentStart(parseSegmentName(name, walSegmentSize).number + 1, walSegmentSize) > from,
    );

  for (const source of sources.slice(-MAX_LOOK_BACK).toReversed()) {
    const { last } = await countCommits(readSegments(repository, [source]), from);
    if (last) return last;
  }
  return sources.length > MAX_LOOK_BACK ? 'long ago' : null;
}
