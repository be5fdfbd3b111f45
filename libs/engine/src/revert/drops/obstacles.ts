/** What stands between a dropped object and its place in the running database. */
import { PgmusterError } from '#common/errors';

import { columnKey, labelOf, listed, relationKey, type Definition } from './definition.js';
import type { Drop, NarrowedTable } from './drop.js';
import type { LiveFacts } from './live-facts.js';

export interface Obstacle {
  /** The definition that it concerns. */
  readonly key: string;
  readonly label: string;
  /** It follows the label, as in "table public.orders is unlogged". */
  readonly cause: string;
  readonly cure: string;
}

const RESCUE = '"pgmuster rescue" brings the old table back beside it.';

/** Why a definition cannot be made at all. `coming` has the keys of all that the revert makes. */
export function obstacleTo(
  definition: Definition,
  drop: Drop,
  coming: ReadonlySet<string>,
  live: LiveFacts,
): Obstacle | undefined {
  const { key, kind, label, name, indexName, owner, needs } = definition;
  const obstacle = (cause: string, cure: string): Obstacle => ({ key, label, cause, cure });

  // Default privileges add to those that are there.
  const taken = [name, indexName].find(
    (one) => one && kind !== 'DEFAULT ACL' && live.objects.keyNamed(one),
  );
  if (taken) {
    return obstacle(
      taken === name
        ? 'has a name that is taken now'
        : `needs the name ${taken.identity}, which is taken now`,
      'If a rescue has brought it back already, nothing is left to do. Else rename what has that name: ALTER TABLE ... SET SCHEMA moves a table aside with its indexes and sequences.',
    );
  }
  if (owner !== undefined && !live.roles.has(owner)) {
    return obstacle(`belonged to the role "${owner}", which is gone`, 'Create that role again.');
  }

  // Relations come first, since a renamed table explains why its constraints are renamed too.
  for (const need of needs.toSorted()) {
    const then = drop.objects.names.get(need);
    if (!then || coming.has(need)) continue;
    const now = live.objects.names.get(need);
    if (now && now.identity !== then.identity) {
      return obstacle(
        `needs ${labelOf(then)}, which is called ${now.identity} now`,
        'Give it its old name for the time of the revert.',
      );
    }
    if (!live.objects.keyNamed(then)) {
      return obstacle(
        `needs ${labelOf(then)}, which is gone`,
        'Make that again first, or add the transaction that dropped it with --xid.',
      );
    }
  }
  return undefined;
}

/** Why a table cannot get its columns again. */
export function obstaclesToColumns(
  table: NarrowedTable,
  coming: ReadonlySet<string>,
  live: LiveFacts,
): Obstacle[] {
  const now = live.tables.find(({ oid }) => oid === table.oid);
  return table.lost.flatMap(({ name, number }) => {
    const column = { key: columnKey(table.oid, number), label: `column ${table.name}.${name}` };
    if (!coming.has(column.key) || coming.has(relationKey(table.oid))) return [];
    if (!now) {
      return {
        ...column,
        cause: 'was of a table that has been dropped or replaced since',
        cure: RESCUE,
      };
    }
    if (!now.columns.includes(name)) return [];
    return {
      ...column,
      cause: 'has a name that is taken now',
      cure: 'Rename the column that has that name.',
    };
  });
}

/** Why the values of a table's columns cannot be put back, though the columns can. */
export function obstacleToValues(table: NarrowedTable, live: LiveFacts): Obstacle | undefined {
  const { oid, kind, name, key, rows, isUnlogged, lost } = table;
  const obstacle = (cause: string, cure: string): Obstacle => ({
    key: relationKey(oid),
    label: `table ${name}`,
    cause,
    cure,
  });
  if (kind !== 'r' || lost.every(({ isGenerated }) => isGenerated) || rows?.count === 0) {
    return undefined;
  }
  if (isUnlogged) return obstacle('is unlogged, so no backup holds the values of its columns', '');
  if (!key) return obstacle('has no key by which to match the old values to its rows', RESCUE);

  const now = live.tables.find((one) => one.oid === oid);
  if (!now || now.keys.some((one) => one.every((column) => key.includes(column)))) return undefined;
  return obstacle(
    `no longer has the key (${key.join(', ')}) by which to match the old values to its rows`,
    `Make those columns unique and NOT NULL again. Else ${RESCUE}`,
  );
}

/** `withSkip` says what --on-conflict skip would do, if it helps. */
export function refusalFor(obstacles: readonly Obstacle[], withSkip?: string): PgmusterError {
  const { label, cause, cure } = obstacles[0]!;
  const more = obstacles.slice(1).filter((one) => one.label !== label);
  const hints = [
    'Nothing was written.',
    cure,
    withSkip && `--on-conflict skip ${withSkip}.`,
    more.length > 0 && `These are in the way too: ${listed(more.map((one) => one.label))}.`,
  ];
  return new PgmusterError('REVERT_REFUSED', `${label} ${cause}`, {
    facts: { object: label },
    hint: hints.filter(Boolean).join(' '),
  });
}
