/** What a user must know before a drop is taken back. */
import { listed, type Definition } from './definition.js';
import type { Drop, NarrowedTable, Relation } from './drop.js';
import type { LiveFacts } from './live-facts.js';

interface Coming {
  readonly definitions: readonly Definition[];
  readonly relations: readonly Relation[];
  readonly narrowed: readonly NarrowedTable[];
  readonly locked: readonly string[];
}

/** The publications that have a table once it is back. */
export function publicationsOf(
  { kind, schemas, publications, isUnlogged }: Relation,
  live: LiveFacts,
): string[] {
  if (kind !== 'r' || isUnlogged) return [];
  const wide = live.publications.filter(
    (one) => one.isForAll || one.schemas.some((schema) => schemas.includes(schema)),
  );
  const own = live.publications.filter(({ name }) => publications.includes(name));
  return [...new Set([...own, ...wide].map(({ name }) => `"${name}"`))];
}

export function notesOn(coming: Coming, drops: readonly Drop[], live: LiveFacts): string[] {
  if (coming.definitions.length === 0) return [];
  const views = coming.relations.filter(({ kind, isPopulated }) => kind === 'm' && isPopulated);
  const extensions = coming.definitions.filter(({ kind }) => kind === 'EXTENSION');
  const theirs = drops
    .flatMap(({ relations }) => relations)
    .filter(({ kind, extension }) => kind === 'r' && extension !== null);
  return [
    ...coming.narrowed.flatMap((table) => onColumns(table, coming.narrowed, live)),
    coming.locked.length > 0 &&
      `these tables are locked until the revert commits, which checks their foreign keys and other parts that come back: ${listed(coming.locked)}`,
    ...onSubscribers(coming, live),
    ...coming.relations.flatMap(({ name, subscriptions }) =>
      subscriptions.map(
        (subscription) =>
          `the subscription "${subscription}" no longer writes to ${name}. To catch up, truncate the table and run ALTER SUBSCRIPTION ... REFRESH PUBLICATION`,
      ),
    ),
    views.length > 0 &&
      `these materialized views are refreshed, so they show today's rows: ${listed(views.map(({ name }) => name))}`,
    extensions.length > 0 &&
      `these come back as CREATE EXTENSION makes them, in their default version: ${listed(extensions.map(({ label }) => label))}`,
    theirs.length > 0 &&
      `these tables belong to an extension, and their rows do not come back: ${listed(theirs.map(({ name }) => name))}`,
    ...drops.map(
      ({ xid, others }) =>
        others.length > 0 &&
        `transaction ${xid} also made or changed these, which stay as they are: ${listed(others)}`,
    ),
  ].filter((note) => note !== false);
}

function onColumns(table: NarrowedTable, all: readonly NarrowedTable[], live: LiveFacts): string[] {
  const { oid, name, filenode, lost, rows } = table;
  const notes: string[] = [];
  const own = lost.filter(({ isInherited }) => !isInherited).map((column) => column.name);
  if (own.length > 0) {
    const { key } = all.find((one) => one.key && (one.oid === oid || one.root === name)) ?? {};
    notes.push(
      `${name} gets ${own.join(', ')} back as its last column(s). Nobody can read or write it until the revert commits`,
      ...(key
        ? [
            `the rows of ${name} are matched by (${key.join(', ')}). A row whose key is new since gets the default`,
          ]
        : []),
    );
  }
  const now = live.tables.find((one) => one.oid === oid);
  if (rows && now && now.filenode !== filenode) {
    notes.push(
      `${name} has been truncated or rewritten since. If its keys were given out anew, other rows get the old values`,
    );
  }
  return notes;
}

function onSubscribers({ relations, narrowed }: Coming, live: LiveFacts): string[] {
  const describe = (tables: readonly Relation[]): string | undefined => {
    const published = tables.filter((table) => publicationsOf(table, live).length > 0);
    if (published.length === 0) return undefined;
    const publications = listed(published.flatMap((table) => publicationsOf(table, live)));
    return `the publication(s) ${publications} have ${listed(published.map(({ root }) => root))}.`;
  };
  const withTables = describe(relations);
  const withColumns = describe(narrowed);
  return [
    withTables &&
      `${withTables} The rows are not sent, as the drop was not. A subscriber that has dropped such a table too stops at its next change, until it is made there again`,
    withColumns &&
      `${withColumns} The values are sent as updates. A subscriber that has dropped the column too stops, until it is added there again`,
  ].filter((note) => note !== undefined);
}
