import type { WalEvent } from '#catalog/event';
import { readingsOf } from '#postgres/catalogs/identifiers';
import { decodeText } from '#postgres/wal/encodings';
import { formatLsn } from '#postgres/wal/lsn';
import type { History } from '#postgres/wal/timeline';

import type { Operation } from '../operation.js';
import { DEFAULT_MIN_ROWS, accidentIn, passes } from './choose-findings.js';
import { EVENT_CATALOGS, classify, type Finding } from './classify.js';
import { databaseNames, unknownDatabase } from './names.js';
import { findTransactions } from './transactions.js';
import { INDEXED_ROWS, followCatalogs, type Commit } from './wal-follower.js';
import {
  WalSearch,
  isAfterBackup,
  isPast,
  isWithin,
  type Chain,
  type Reach,
  type Stretch,
} from './wal-search.js';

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
  readonly reach: Reach;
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
  if (events.length === 0) warnings.push(...unknownDatabase(request.database, stretches));
  return { events, warnings, reach: search.reachSince(request.since) };
}

/** All that some transactions did, newest first, with their inserts and scratch tables too. */
export async function findEventsOf(
  op: Operation,
  xids: readonly number[],
  { database, tables, pgdata }: Pick<EventsRequest, 'database' | 'tables' | 'pgdata'>,
): Promise<EventList> {
  const filter = { database, tables: tables?.flatMap(readingsOf) };
  const { found, history, warnings, reach } = await findTransactions(
    op,
    { which: { xids }, pgdata, catalogs: EVENT_CATALOGS },
    async (replica, commit) => ({ commit, findings: await classify(replica, commit) }),
  );
  const events = found.flatMap(({ commit, findings }) =>
    findings.filter((one) => passes(filter, one)).map((one) => eventOf(history, commit, one)),
  );
  return { events: events.toReversed(), warnings, reach };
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
    catalogs: EVENT_CATALOGS,
    index: minRows < INDEXED_ROWS ? 'ignore' : 'update',
  } as const;

  const isAsked = (lsn: number, time: number): boolean =>
    isAfterBackup(chain, lsn) && isWithin(request, time);

  return followCatalogs(op, follow, async (replica, replay) => {
    const events: WalEvent[] = [];
    let hasOlder = false;
    const end = await replay({
      minRows,
      weighsTables: true,
      isPast: (time) => isPast(request, time),

      async commit(commit) {
        if (!isAsked(commit.lsn, commit.time)) return;
        hasOlder ||= commit.isOlder;
        const findings = accidentIn(await classify(replica, commit), { database, tables }, minRows);
        for (const finding of findings) events.push(eventOf(history, commit, finding));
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
          ...placeOf(history, lsn),
          name: decodeText(name),
        });
      },
    });
    const databases = await databaseNames(replica);
    return { events, end, hasOlder, databases };
  });
}

function eventOf(
  history: History,
  { xid, lsn, time, isOlder }: Commit,
  { kind, database, table, rows, tableRows, name }: Finding,
): WalEvent {
  const atLeast = (isOlder && rows !== null) || undefined;
  const place = placeOf(history, lsn);
  return {
    time: isoTime(time),
    kind,
    database,
    table,
    rows,
    atLeast,
    tableRows,
    xid,
    ...place,
    name,
  };
}

function placeOf(history: History, lsn: number): Pick<WalEvent, 'lsn' | 'timeline'> {
  return {
    lsn: formatLsn(BigInt(lsn)),
    timeline: (history.ancestors.find((fork) => lsn < fork.until) ?? history).timeline,
  };
}

function isoTime(micros: number): string {
  const fraction = String(micros % 1_000_000).padStart(6, '0');
  return `${new Date(micros / 1000).toISOString().slice(0, 19)}.${fraction}Z`;
}
