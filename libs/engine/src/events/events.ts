import { nameOf, type DataBackup } from '#catalog/backup-record';
import type { WalEvent } from '#catalog/event';
import { CLOCK_SLACK, noBackupFor, restoreCandidates } from '#catalog/restore-candidates';
import { hasCode } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { formatIsoTime } from '#common/time';
import { isNamed, readingsOf, type TableName } from '#postgres/catalogs/identifiers';
import { PG_DATABASE } from '#postgres/catalogs/system-rows';
import { decodeText } from '#postgres/wal/encodings';
import { formatLsn } from '#postgres/wal/lsn';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { segmentNumberOf } from '#postgres/wal/wal-name';

import { findLivingHistory } from '../history/find-living.js';
import { lookAtLive } from '../history/live-wal.js';
import type { Operation } from '../operation.js';
import { unbrokenSegments } from '../wal/follow-wal.js';
import { availableWal, type WalInventory } from '../wal/wal-inventory.js';
import { classify } from './classify.js';
import { databaseName } from './names.js';
import { INDEXED_ROWS, followCatalogs, type WalEnd } from './wal-follower.js';

const DEFAULT_MIN_ROWS = 1000;

export interface EventsRequest {
  /** In milliseconds since 1970. `until` is the first that is left out. */
  readonly since: number;
  readonly until?: number;
  readonly database?: string;
  readonly tables?: readonly string[];
  readonly minRows?: number;
  /** The running server's data directory, if it is not the one that was last backed up. */
  readonly pgdata?: string;
}

export interface EventList {
  /** Newest first. */
  readonly events: WalEvent[];
  /** Where events may be missing, and why. */
  readonly warnings: string[];
  readonly reach: {
    /** No earlier than the end of the oldest backup. */
    readonly since: string;
    /** Whether a server's pg_wal was at hand. */
    readonly isLive: boolean;
  };
}

interface Search {
  readonly request: EventsRequest;
  readonly tables: readonly TableName[] | undefined;
  readonly inventory: WalInventory;
  readonly history: History;
}

/** The events from the end of one backup, as far as its WAL goes. */
interface Stretch {
  readonly events: WalEvent[];
  readonly end: WalEnd;
  /** A transaction that began before the backup has committed in the time that is asked for. */
  readonly hasOlder: boolean;
  /** Their names at its end. */
  readonly databases: readonly string[];
}

/** Finds what was dropped, truncated, rewritten, or changed in many rows, along the living history. */
export async function findEvents(op: Operation, request: EventsRequest): Promise<EventList> {
  const { repository } = op;
  const tables = request.tables?.flatMap(readingsOf);
  op.pool.warmUp();
  const catalog = await repository.records.load();
  const live = await lookAtLive(op, catalog, { pgdata: request.pgdata });
  const inventory = await availableWal(op);
  await inventory.addUnfinished(live.files);
  const { history, unexplained } = await findLivingHistory(op, catalog, {
    inventory,
    live: live.primary,
  });
  const standIn = inventory.standInFor(history);
  if (standIn) await inventory.add(standIn);

  const chains = [...restoreCandidates(catalog, history, { kind: 'end' }, Date.now())]
    .flatMap(({ chain }) => (chain ? [chain] : []))
    .toReversed();
  if (chains.length === 0) throw noBackupFor(catalog, history, { kind: 'end' });
  const since = formatIsoTime(Math.max(request.since, endOf(chains[0]!)));
  const found = await searchChains(op, { request, tables, inventory, history }, chains);
  if (!live.primary && unexplained.length > 0) {
    found.warnings.push(
      `A LATER TIMELINE EXISTS: these are the events of timeline ${history.timeline}, and not of ${unexplained.join(' or ')}. If the cluster went on there, look on its primary's host with -D PGDATA, or back that up first.`,
    );
  }
  return { ...found, reach: { since, isLive: live.files.length > 0 } };
}

function endOf([tip]: readonly DataBackup[]): number {
  return tip!.recovery?.at ?? tip!.endedAt ?? tip!.startedAt;
}

/** Begins at the last backup that ended before the time, and after a gap at the next one. `chains` ascend. */
async function searchChains(
  op: Operation,
  search: Search,
  chains: DataBackup[][],
): Promise<Omit<EventList, 'reach'>> {
  const { request, inventory, history } = search;
  const { walSegmentSize } = op.repository.cluster;
  const startOf = ([tip]: DataBackup[]): number => segmentNumberOf(tip!.wal.start, walSegmentSize);
  const stretches: Stretch[] = [];
  const warnings: string[] = [];

  let at = Math.max(
    0,
    chains.findLastIndex((chain) => endOf(chain) < request.since),
  );
  let earliest = 0;
  while (at < chains.length) {
    let stretch: Stretch;
    try {
      stretch = await searchFrom(op, search, chains[at]!);
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA') || chains.length === 1) throw error;
      warnings.push(
        `passing over ${nameOf(chains[at]![0]!)}, so events may be missing: ${error.message}`,
      );
      chains.splice(at, 1);
      at = Math.max(earliest, at - 1);
      continue;
    }

    // To count all rows of a long transaction, begin before it.
    const before = at > earliest ? chains[at - 1] : undefined;
    const reach =
      before &&
      unbrokenSegments({ files: inventory.files, history }, startOf(before), walSegmentSize);
    if (stretch.hasOlder && reach && startOf(before) + reach.length > startOf(chains[at]!)) {
      at--;
      continue;
    }

    stretches.push(stretch);
    if (!stretch.end) break;
    const { endsIn } = stretch.end;
    const next = chains.findIndex((chain, i) => i > at && startOf(chain) > endsIn);
    const name = segmentOnPath(history, endsIn, walSegmentSize);
    const source = inventory.files.get(name);
    const isBroken = stretch.end.isBroken || (source?.origin === 'archived' && !source.partial);
    if (next >= 0 || isBroken || inventory.nextOnPath(history, endsIn) !== undefined) {
      const again = next < 0 ? 'on' : `until the end of ${nameOf(chains[next]![0]!)}`;
      warnings.push(
        `the WAL segment ${name} is ${source ? 'damaged' : 'missing'}, so events from there ${again} are not listed`,
      );
    }
    if (next < 0) break;
    at = earliest = next;
  }

  const events = stretches.flatMap((stretch) => stretch.events).toReversed();
  const databases = stretches.flatMap((stretch) => stretch.databases);
  const { database } = request;
  if (database !== undefined && events.length === 0 && !databases.includes(database)) {
    warnings.push(`there is no database "${database}". ${didYouMean(database, databases)}`.trim());
  }
  return { events, warnings };
}

async function searchFrom(
  op: Operation,
  { request, tables, inventory, history }: Search,
  chain: readonly DataBackup[],
): Promise<Stretch> {
  const { since, until = Infinity, database, minRows = DEFAULT_MIN_ROWS } = request;
  const { walSegmentSize } = op.repository.cluster;
  const { start, stop } = chain[0]!.wal;
  const first = segmentNumberOf(start, walSegmentSize);
  const follow = {
    chain,
    image: await op.source.files(chain),
    sources: unbrokenSegments({ files: inventory.files, history }, first, walSegmentSize),
    index: minRows < INDEXED_ROWS ? 'ignore' : 'update',
  } as const;

  // Until a backup has ended, its catalogs are not those of any one moment.
  const isAsked = (lsn: number, time: number): boolean =>
    lsn >= stop && time >= since * 1000 && time < until * 1000;
  const placeOf = (lsn: number): Pick<WalEvent, 'lsn' | 'timeline'> => ({
    lsn: formatLsn(BigInt(lsn)),
    timeline: (history.ancestors.find((fork) => lsn < fork.until) ?? history).timeline,
  });

  return followCatalogs(op, follow, async (replica, replay) => {
    const events: WalEvent[] = [];
    let hasOlder = false;
    const end = await replay({
      minRows,
      isPast: (time) => time / 1000 > until + CLOCK_SLACK && time / 1000 < Date.now(),

      async commit(commit) {
        const { xid, lsn, time, isOlder } = commit;
        if (!isAsked(lsn, time)) return;
        hasOlder ||= isOlder;
        for (const { concerns, ...found } of await classify(replica, commit, minRows)) {
          if (found.database !== (database ?? found.database)) continue;
          if (tables && !concerns.some((one) => tables.some((name) => isNamed(one, name)))) {
            continue;
          }
          const atLeast = (isOlder && found.rows !== null) || undefined;
          events.push({ time: isoTime(time), ...found, atLeast, xid, ...placeOf(lsn) });
        }
      },

      restorePoint({ lsn, time, name }) {
        if (!isAsked(lsn, time) || tables || database !== undefined) return;
        events.push({
          time: isoTime(time),
          kind: 'restore-point',
          database: null,
          table: null,
          rows: null,
          xid: null,
          ...placeOf(lsn),
          name: decodeText(name),
        });
      },
    });
    const databases = (await replica.rows(0, PG_DATABASE)).map(databaseName);
    return { events, end, hasOlder, databases };
  });
}

function isoTime(micros: number): string {
  const fraction = String(micros % 1_000_000).padStart(6, '0');
  return `${new Date(micros / 1000).toISOString().slice(0, 19)}.${fraction}Z`;
}
