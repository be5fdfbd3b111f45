import { columnKey, labelOf, relationKey, withDependents, type Definition } from './definition.js';
import { definitionsOf, entryKey, isOfPublicSchema, type ColumnToAdd } from './definitions-of.js';
import type { Snapshot } from './snapshot.js';

export interface Difference {
  /** What the transaction dropped, in an order in which it can be made. */
  readonly lost: readonly Definition[];
  /** The labels of the definitions that it made, changed or replaced besides. A revert leaves those. */
  readonly others: readonly string[];
}

/** Something else of the same name is no substitute for these, since it lacks their contents. */
const WITH_CONTENTS = new Set(['TABLE', 'SEQUENCE']);

/** Compares the definitions just before a commit with those just after it. */
export function compareSnapshots(
  before: Snapshot,
  after: Snapshot,
  columns: readonly ColumnToAdd[],
): Difference {
  const remaining = new Set([...after.objects.names.keys(), ...after.entries.map(entryKey)]);
  const isDropped = (key: string): boolean => !remaining.has(key);
  const all = definitionsOf(before, columns, isDropped);

  // A migration often drops a view or an index only to make it again, and that one is not lost.
  const certain = all.filter(
    ({ key, kind, name }) =>
      name && isDropped(key) && (WITH_CONTENTS.has(kind) || !after.objects.keyNamed(name)),
  );
  const keys = withDependents(
    [
      ...certain.map(({ key }) => key),
      ...columns.map(({ table, number }) => columnKey(table, number)),
    ],
    all.filter(({ key, name }) => !name || isDropped(key)),
  );
  return {
    lost: all.filter(({ key }) => keys.has(key)),
    others: otherChanges(before, after, columns, keys),
  };
}

function otherChanges(
  before: Snapshot,
  after: Snapshot,
  columns: readonly ColumnToAdd[],
  lost: ReadonlySet<string>,
): string[] {
  const textOf = ({ sql }: { sql: Buffer }): string => sql.toString('latin1');
  const old = new Set([...before.entries, ...before.parts].map(textOf));
  const remaining = new Set(after.entries.map(entryKey));
  // The entry of a table that has lost a part differs for that reason alone, so its parts are compared.
  const narrowed = new Set(
    [...columns, ...before.parts.filter(({ key }) => lost.has(key))].map(({ table }) =>
      relationKey(table),
    ),
  );

  const changed = after.entries.filter((entry) =>
    narrowed.has(entryKey(entry))
      ? before.shapes.get(entry.oid) !== after.shapes.get(entry.oid)
      : !old.has(textOf(entry)),
  );
  const removed = before.entries.filter(
    (entry) => entry.catalog === 0 && !remaining.has(entryKey(entry)) && !lost.has(entryKey(entry)),
  );
  const newParts = after.parts.filter(
    (part) => narrowed.has(relationKey(part.table)) && !old.has(textOf(part)),
  );
  const { publicSchema } = after;
  const newSchemas =
    publicSchema && publicSchema.key !== before.publicSchema?.key ? [publicSchema] : [];

  const labelAt = (key: string): string | undefined => {
    const name = after.objects.names.get(key);
    return name && labelOf(name);
  };
  return [
    ...[...changed, ...removed]
      .filter((entry) => !isOfPublicSchema(entry, after))
      .map((entry) => labelAt(entryKey(entry)) ?? `${entry.kind} of ${entry.name}`),
    ...[...newParts, ...newSchemas].flatMap(({ key }) => labelAt(key) ?? []),
  ];
}
