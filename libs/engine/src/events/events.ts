import type { WalEvent } from '#catalog/event';
import { didYouMean } from '#common/nearest';
import { formatIsoTime } from '#common/time';
import { isNamed, readingsOf } from '#postgres/catalogs/identifiers';
import { PG_DATABASE } from '#postgres/catalogs/system-rows';
import { decodeText } from '#postgres/wal/encodings';
import { formatLsn } from '#postgres/wal/lsn';

import type { Operation } from '../operation.js';
import { classify } from './classify.js';
import { databaseName } from './names.js';
import { INDEXED_ROWS, followCatalogs } from './wal-follower.js';
import {
  WalSearch,
  isAfterBackup,
  isPast,
  isWithin,
  type Chain,
  type Stretch,
} from './wal-search.js';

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

interface StretchOfEvents extends Stretch {
  readonly events: WalEvent[];
  /** Their names at its end. */
  readonly databases: readonly string[];
}

/** Finds what was dropped, truncated, rewritten, or changed in many rows, along the living history. */
export async function findEvents(op: Operation, request: EventsRequest): Promise<EventList> {
  const search = await WalSearch.open(op, { pgdata: request.pgdata });
  const { stretches, warnings } = await search.stretchesSince(request.since, (chain) =>
    searchFrom(op, search, request, chain),
  );

  const events = stretches.flatMap((stretch) => stretch.events).toReversed();
  const databases = stretches.flatMap((stretch) => stretch.databases);
  const { database } = request;
  if (database !== undefined && events.length === 0 && !databases.includes(database)) {
    warnings.push(`there is no database "${database}". ${didYouMean(database, databases)}`.trim());
  }
  const since = formatIsoTime(Math.max(request.since, search.earliest));
  return { events, warnings, reach: { since, isLive: search.isLive } };
}

async function searchFrom(
  op: Operation,
  search: WalSearch,
  request: EventsRequest,
  chain: Chain,
): Promise<StretchOfEvents> {
  const { database, minRows = DEFAULT_MIN_ROWS } = request;
  const { history } = search;
  const tables = request.tables?.flatMap(readingsOf);
  const follow = {
    chain,
    image: await op.source.files(chain),
    sources: search.sourcesOf(chain),
    index: minRows < INDEXED_ROWS ? 'ignore' : 'update',
  } as const;

  const isAsked = (lsn: number, time: number): boolean =>
    isAfterBackup(chain, lsn) && isWithin(request, time);
  const placeOf = (lsn: number): Pick<WalEvent, 'lsn' | 'timeline'> => ({
    lsn: formatLsn(BigInt(lsn)),
    timeline: (history.ancestors.find((fork) => lsn < fork.until) ?? history).timeline,
  });

  return followCatalogs(op, follow, async (replica, replay) => {
    const events: WalEvent[] = [];
    let hasOlder = false;
    const end = await replay({
      minRows,
      isPast: (time) => isPast(request, time),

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
