import { chooseDefinitions, type Chosen } from './choose-definitions.js';
import { columnKey, listed, objectsIn, relationKey, type Definition } from './definition.js';
import type { Drop } from './drop.js';
import type { LiveFacts } from './live-facts.js';
import { refusalFor } from './obstacles.js';

/** A relation or a column that --table and --except-table can name. */
interface Subject {
  readonly key: string;
  readonly isWanted: boolean;
  /** A view or a sequence comes back with the tables that --table names. */
  readonly followsTables: boolean;
  readonly isLiveColumn: boolean;
}

/** These belong to a table, though their names do not say so. */
const OWN_PARTS = new Set(['INDEX', 'SEQUENCE', 'STATISTICS']);

/** The definitions that --table and --except-table let through. What they keep away besides goes into `notes`. */
export function askedFor(
  drops: readonly Drop[],
  live: LiveFacts,
  hasTableList: boolean,
  notes: string[],
): Definition[] {
  const subjects = drops.flatMap((drop) => subjectsOf(drop, live));
  const keysWhere = (test: (subject: Subject) => boolean): Set<string> =>
    new Set(subjects.filter(test).map(({ key }) => key));
  const liveColumns = keysWhere(({ isLiveColumn }) => isLiveColumn);
  const named = hasTableList ? keysWhere(({ isWanted }) => isWanted) : undefined;

  const all = drops.flatMap(({ lost }) => lost);
  const { chosen, blocked } = chooseDefinitions(all, {
    unwanted: keysWhere(
      ({ isWanted, followsTables }) => !isWanted && !(followsTables && hasTableList),
    ),
    named,
    exists: ({ key, name }) =>
      name ? live.objects.keyNamed(name) !== undefined : liveColumns.has(key),
  });
  const chosenKeys = new Set(chosen.map(({ key }) => key));
  const away = all.filter(({ key }) => !chosenKeys.has(key));
  assertSeparable({ chosen, blocked }, away, named);

  // It goes without saying that a table's own parts stay away with it.
  const isOfAbsentTable = isPartOf(away);
  const left = objectsIn(
    blocked.filter((one) => !OWN_PARTS.has(one.kind) && !isOfAbsentTable(one)),
  );
  if (left.length > 0) {
    notes.push(`these need a table that is left out, and do not come back: ${listed(left)}`);
  }
  return chosen;
}

function subjectsOf({ relations, narrowed, wanted }: Drop, live: LiveFacts): Subject[] {
  return [
    ...relations.map(({ oid, kind }) => ({
      key: relationKey(oid),
      isWanted: wanted.has(oid),
      followsTables: ['v', 'm', 'S'].includes(kind),
      isLiveColumn: false,
    })),
    ...narrowed.flatMap(({ oid, lost }) =>
      lost.map(({ number, name }) => ({
        key: columnKey(oid, number),
        isWanted: wanted.has(oid),
        followsTables: false,
        isLiveColumn: live.tables.some(
          (table) => table.oid === oid && table.columns.includes(name),
        ),
      })),
    ),
  ];
}

function assertSeparable(
  { chosen, blocked }: Chosen,
  away: readonly Definition[],
  named: ReadonlySet<string> | undefined,
): void {
  const stuck = blocked.find(({ key }) => named?.has(key));
  if (stuck) {
    const cause = 'needs a dropped table or column that --table does not name';
    throw refusalFor([{ ...stuck, cause, cure: 'Name that table too, or give no --table.' }]);
  }

  const cure = 'Bring both tables back, or neither.';
  const columns = new Set(chosen.filter(({ kind }) => kind === 'COLUMN').map(({ key }) => key));
  const inherited = away.find(
    ({ kind, needs }) => kind === 'COLUMN' && needs.some((need) => columns.has(need)),
  );
  if (inherited) {
    throw refusalFor([
      { ...inherited, cause: 'cannot be left out, since its parent table gets that column', cure },
    ]);
  }

  const policy = blocked.filter(({ kind }) => kind === 'POLICY').find(isPartOf(chosen));
  if (policy) {
    throw refusalFor([
      { ...policy, cause: 'needs a table that is left out, and guards one that comes back', cure },
    ]);
  }
}

/** Tells the parts of the tables among some definitions. The label of a part is like "trigger logged on public.orders". */
function isPartOf(definitions: readonly Definition[]): (part: Definition) => boolean {
  const endings = definitions
    .filter(({ kind }) => kind === 'TABLE')
    .map(({ name }) => ` on ${name!.identity}`);
  return ({ label }) => endings.some((ending) => label.endsWith(ending));
}
