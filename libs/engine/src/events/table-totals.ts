import { Activity, byConcern, type RowKind, type TableTotal } from '#catalog/event-totals';
import { PG_DESCRIPTION } from '#postgres/catalogs/column-rows';
import { formatTableName, isNamed, readingsOf } from '#postgres/catalogs/identifiers';
import { isTable } from '#postgres/catalogs/system-rows';

import type { Operation } from '../operation.js';
import type { CatalogReplica } from './catalog-replica.js';
import type { Filter } from './choose-findings.js';
import type { EventList, EventsRequest } from './events.js';
import { DatabaseTables, databaseNames, unknownDatabase } from './names.js';
import { followCatalogs, type Commit } from './wal-follower.js';
import {
  WalSearch,
  isAfterBackup,
  isPast,
  isWithin,
  type Chain,
  type Stretch,
} from './wal-search.js';

export interface TableTotals extends Omit<EventList, 'events'> {
  /** Storms first. */
  readonly totals: TableTotal[];
}

type Subject = Pick<TableTotal, 'database' | 'table'>;

/** Adds up the rows of every transaction in a period, by table and kind. `minRows` hides the smaller totals. */
export async function findTableTotals(op: Operation, request: EventsRequest): Promise<TableTotals> {
  const search = await WalSearch.open(op, { pgdata: request.pgdata });
  const { stretches, warnings } = await search.stretchesSince(request.since, (chain) =>
    countFrom(op, search, request, chain),
  );

  const all = new Map<string, Activity>();
  for (const [key, activity] of stretches.flatMap(({ activities }) => [...activities])) {
    if (all.has(key)) all.get(key)!.absorb(activity);
    else all.set(key, activity);
  }
  const since = Math.max(request.since, search.earliest);
  const period = { since, until: Math.min(request.until ?? Infinity, Date.now()) };
  const totals = [...all.values()]
    .map((activity) => activity.total(period))
    .filter(({ rows }) => rows >= (request.minRows ?? 0))
    .sort(byConcern);
  if (totals.length === 0) warnings.push(...unknownDatabase(request.database, stretches));
  return { totals, warnings, reach: search.reachSince(since) };
}

async function countFrom(
  op: Operation,
  search: WalSearch,
  request: EventsRequest,
  chain: Chain,
): Promise<Stretch & { databases: string[]; activities: Map<string, Activity> }> {
  const filter = { database: request.database, tables: request.tables?.flatMap(readingsOf) };
  const follow = {
    chain,
    image: await op.source.files(chain),
    sources: search.sourcesOf(chain),
    catalogs: [PG_DESCRIPTION],
    // The index leaves out the small transactions that these totals are for.
    index: 'ignore',
  } as const;

  return followCatalogs(op, follow, async (replica, replay) => {
    const counter = new Counter(replica, filter);
    let hasOlder = false;
    const end = await replay({
      minRows: 0,
      isPast: (time) => isPast(request, time),
      async commit(commit) {
        if (isAfterBackup(chain, commit.lsn) && isWithin(request, commit.time)) {
          hasOlder ||= commit.isOlder;
          await counter.add(commit);
        }
        if (commit.changesCatalogs) counter.forgetNames();
      },
    });
    return {
      activities: counter.activities,
      end,
      hasOlder,
      databases: await databaseNames(replica),
    };
  });
}

class Counter {
  readonly activities = new Map<string, Activity>();
  /** By database and filenode, the table under which rows count, if they do. */
  private readonly subjects = new Map<string, Subject | undefined>();

  constructor(
    private readonly replica: CatalogReplica,
    private readonly filter: Filter,
  ) {}

  async add({ counts, changes, time, changesCatalogs }: Commit): Promise<void> {
    if (changesCatalogs) this.forgetNames();
    const own = new Map<Activity, number>();
    for (const { kind, database, filenode, rows } of counts) {
      const file = `${database}/${filenode}`;
      if (!this.subjects.has(file)) {
        this.subjects.set(file, await this.subjectOf(database, filenode, changes));
      }
      const subject = this.subjects.get(file);
      if (!subject || rows === 0) continue;
      const activity = this.activityOf(subject, kind);
      own.set(activity, (own.get(activity) ?? 0) + rows);
    }
    for (const [activity, rows] of own) activity.add(Math.floor(time / 1000), rows);
  }

  forgetNames(): void {
    this.subjects.clear();
  }

  private activityOf(subject: Subject, kind: RowKind): Activity {
    const key = `${subject.database}\0${subject.table}\0${kind}`;
    if (!this.activities.has(key)) this.activities.set(key, new Activity({ ...subject, kind }));
    return this.activities.get(key)!;
  }

  /** A partition counts under its topmost table, or under the topmost that was asked for. */
  private async subjectOf(
    oid: number,
    filenode: number,
    changes: Commit['changes'],
  ): Promise<Subject | undefined> {
    const tables = await DatabaseTables.of(this.replica, oid);
    const { name: database } = tables;
    const { database: wanted = database, tables: names } = this.filter;
    if (oid === 0 || database !== wanted || !tables.isUsersFile(filenode)) return undefined;
    const owner = await tables.ownerOf(filenode, changes);
    if (!owner) return names ? undefined : { database, table: String(filenode) };
    if (!isTable(owner)) return undefined;

    const isRescued = await tables.isRescued(owner.namespace);
    for (const table of await tables.lineOf(owner)) {
      const name = await tables.nameOf(table);
      // A table in a schema that the same transaction makes has no name yet. A rescue's are such.
      if (!name && !(await this.replica.relation(oid, table.oid))) return undefined;
      const own = name ?? { name: String(table.filenode || table.oid) };
      const isAsked = names
        ? names.some((one) => isNamed(own, one) && (!isRescued || one.schema !== undefined))
        : !isRescued;
      if (isAsked) return { database, table: name ? formatTableName(name) : own.name };
    }
    return undefined;
  }
}
