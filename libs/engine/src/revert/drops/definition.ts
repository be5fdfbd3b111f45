import { PG_CLASS } from '#postgres/catalogs/system-rows';

/**
 * The order in which definitions are made. The rows come after `default`. A partition joins a
 * surviving table only once it has its own indexes, or it would be given a second set.
 */
export const STAGES = [
  'define',
  'default',
  'index',
  'attach',
  'constrain',
  'describe',
  'event-trigger',
] as const;
export type Stage = (typeof STAGES)[number];

/** An object as pg_identify_object() names it, such as "table" and "public.orders". */
export interface ObjectName {
  readonly catalog: number;
  readonly type: string;
  readonly identity: string;
}

/** Something that a drop took, and how to make it again. */
export interface Definition {
  /** For an object, what `keyOf` gives. A property, such as a comment or the grants, has a key of its own. */
  readonly key: string;
  /** pg_dump's word for it, or COLUMN or NOT NULL. */
  readonly kind: string;
  /** For people, such as "table public.orders". */
  readonly label: string;
  /** Unset for a property and for a column. */
  readonly name?: ObjectName;
  /** The index behind a constraint needs its name too. */
  readonly indexName?: ObjectName;
  readonly owner?: string;
  readonly stage: Stage;
  /** In the database's encoding. */
  readonly sql: Buffer;
  /** The keys of what must exist first, whether the drop took that too or not. */
  readonly needs: readonly string[];
}

export function keyOf(catalog: number, oid: number): string {
  return `${catalog}:${oid}`;
}

export function relationKey(oid: number): string {
  return keyOf(PG_CLASS, oid);
}

export function columnKey(table: number, number: number): string {
  return `${relationKey(table)}:${number}`;
}

export function labelOf({ type, identity }: ObjectName): string {
  return `${type} ${identity}`;
}

/** These keys, and those of all definitions that need one of them, directly or not. */
export function withDependents(
  keys: Iterable<string>,
  definitions: readonly Definition[],
): Set<string> {
  const dependents = Map.groupBy(
    definitions.flatMap(({ key, needs }) => needs.map((need) => ({ key, need }))),
    ({ need }) => need,
  );
  const all = new Set(keys);
  for (const need of all) for (const { key } of dependents.get(need) ?? []) all.add(key);
  return all;
}

const MOST_LISTED = 10;

/** A list for a message, which stays short however much a schema held. */
export function listed(labels: Iterable<string>): string {
  const all = [...new Set(labels)];
  const more = all.length > MOST_LISTED ? ` and ${all.length - MOST_LISTED} more` : '';
  return all.slice(0, MOST_LISTED).join(', ') + more;
}

/** The labels of those that are objects, and no mere properties. */
export function objectsIn(definitions: readonly Definition[]): string[] {
  const objects = definitions.filter(
    ({ name, kind, sql }) => name ?? (kind === 'COLUMN' && sql.length > 0),
  );
  return [...new Set(objects.map(({ label }) => label))].filter((label) => !isQueryOfView(label));
}

/** PostgreSQL keeps a view's query as a rule of this name. */
export function isQueryOfView(label: string): boolean {
  return label.startsWith('rule "_RETURN"');
}
