/** Foreign keys are triggers, and so do not fire in a revert. These queries stand in for them, with the same locks. */
import type { Session } from '#postgres/client/session';

import { refuseTable } from '../refusal.js';
import { collateSql, operatorSql, relationSql, type Relation } from '../table-shape.js';
import type { Check } from './check.js';
import { ARRIVES, ID, OP, OPS, isSameRow, stagedName, textOf, touches } from './stage.js';
import type { TableMerge } from './table-merge.js';

interface ForeignKey {
  readonly name: string;
  readonly child: Relation;
  readonly parent: Relation;
  /** The partitioned tables at the top, or those tables themselves. */
  readonly childTable: number;
  readonly parentTable: number;
  readonly pairs: ReadonlyArray<{
    child: string;
    parent: string;
    operator: string;
    collate: string;
  }>;
  readonly isFull: boolean;
  readonly isTemporal: boolean;
}

/** A partition's share of a foreign key is checked with that key. */
const FOREIGN_KEYS = `
  SELECT * FROM (
    SELECT conname AS name, ${relationSql('conrelid')} AS child, ${relationSql('confrelid')} AS parent,
      coalesce(pg_partition_root(conrelid)::oid, conrelid) AS "childTable",
      coalesce(pg_partition_root(confrelid)::oid, confrelid) AS "parentTable",
      confmatchtype = 'f' AS "isFull", to_jsonb(k) ->> 'conperiod' IS NOT DISTINCT FROM 'true' AS "isTemporal",
      (SELECT json_agg(json_build_object('child', quote_ident(c.attname), 'parent', quote_ident(p.attname),
         'operator', ${operatorSql('equality')},
         'collate', CASE WHEN c.attcollation = p.attcollation THEN '' ELSE ${collateSql('p.attcollation')} END))
       FROM unnest(conkey, confkey, conpfeqop) AS pair (child, parent, equality)
         JOIN pg_attribute c ON c.attrelid = conrelid AND c.attnum = child
         JOIN pg_attribute p ON p.attrelid = confrelid AND p.attnum = parent) AS pairs
    FROM pg_constraint k
    WHERE contype = 'f' AND conparentid = 0 AND to_jsonb(k) ->> 'conenforced' IS DISTINCT FROM 'false'
  ) AS keys WHERE "childTable" = ANY ($1) OR "parentTable" = ANY ($1)`;

/** The checks of every foreign key that the merges could break. With `locks`, what they find stays true until the commit. */
export async function foreignKeyChecks(
  session: Session,
  merges: readonly TableMerge[],
  locks: boolean,
): Promise<Check[]> {
  const byOid = new Map(merges.map((merge) => [merge.live.shape.oid, merge]));
  const checks: Check[] = [];
  for (const key of await session.query<ForeignKey>(FOREIGN_KEYS, [[...byOid.keys()]])) {
    const child = byOid.get(key.childTable);
    const parent = byOid.get(key.parentTable);
    const sides = new Sides(key, child, parent);
    const leaves =
      parent && (parent.has('delete') || parent.evicts || touches(parent, sides.parentColumns));
    const refers =
      child && (child.has('insert') || child.evicts || touches(child, sides.childColumns));
    if (key.isTemporal && (leaves || refers)) {
      const cause = `the foreign key ${key.name} has a PERIOD, which a revert cannot check`;
      throw refuseTable((leaves ? parent : child)!.damage.shape.name, cause);
    }

    if (leaves) {
      const lock = locks
        ? `SELECT count(*) FROM (${sides.leaving()} FOR UPDATE OF t) AS locked`
        : undefined;
      checks.push({ merge: parent, cause: 'has-children', lock, query: sides.withChildren() });
    }
    if (refers) checks.push({ merge: child, cause: 'parent-gone', query: sides.orphans(locks) });
  }
  return checks;
}

class Sides {
  readonly childColumns: string[];
  readonly parentColumns: string[];

  constructor(
    private readonly key: ForeignKey,
    private readonly child: TableMerge | undefined,
    private readonly parent: TableMerge | undefined,
  ) {
    this.childColumns = key.pairs.map((pair) => pair.child);
    this.parentColumns = key.pairs.map((pair) => pair.parent);
  }

  /** The staged rows that take their present key out of the parent table. */
  leaving(): string {
    const { parentColumns: columns } = this;
    return `SELECT w.${ID}, w.${OP}, ${within('t', columns).join(', ')}
      FROM ${stagedName(this.parent!)} w JOIN ${this.key.parent.from} t ON ${isSameRow('t', 'w')}
      WHERE w.${OP} IN ('${OPS.delete}', '${OPS.evict}') OR w.${ARRIVES} AND ${textOf(within('t', columns))} <> ${textOf(within('w', columns))}`;
  }

  /** Those of them whose key some row will refer to, and no other row will have. */
  withChildren(): string {
    const { key, child, parent } = this;
    const sameKey = `${textOf(within('o', this.parentColumns))} = ${textOf(within('p', this.parentColumns))}`;
    const referring = [
      `${key.child.from} c WHERE ${this.matches()} AND ${isUnstaged('c', child, `o.${OP} <> '${OPS.stranger}'`)}`,
      ...(child ? [`${arriving(child, key.child)} c WHERE ${this.matches()}`] : []),
    ];
    // The row that comes back under an evicted one's key must not get that one's children.
    const staying = isUnstaged('c', child, `o.${OP} IN ('${OPS.delete}', '${OPS.evict}')`);
    const evicted = `SELECT ${ID} FROM (${this.leaving()}) p WHERE ${OP} = '${OPS.evict}'
      AND EXISTS (SELECT FROM ${key.child.from} c WHERE ${this.matches()} AND ${staying})`;
    return `WITH p AS MATERIALIZED (SELECT * FROM (${this.leaving()}) p
        WHERE NOT EXISTS (SELECT FROM ${arriving(parent!, key.parent)} o WHERE ${sameKey}))
      ${referring.map((rows) => `SELECT ${ID} FROM p WHERE EXISTS (SELECT FROM ${rows})`).join(' UNION ')}
      ${parent!.evicts ? `UNION ${evicted}` : ''}`;
  }

  /** The staged rows that come to refer to a key which the parent table will not have. */
  orphans(locks: boolean): string {
    const { key, child, parent, childColumns: columns } = this;
    const nulls = `num_nulls(${within('c', columns).join(', ')})`;
    const asItWas = `${textOf(within('t', columns))} = ${textOf(within('c', columns))}`;
    const lacking = [
      key.isFull ? `${nulls} < ${columns.length}` : `${nulls} = 0`,
      `NOT EXISTS (SELECT FROM ${key.child.from} t WHERE ${isSameRow('t', 'c')} AND ${asItWas} AND c.${OP} <> '${OPS.evict}')`,
      ...(parent
        ? [`NOT EXISTS (SELECT FROM ${arriving(parent, key.parent)} p WHERE ${this.matches()})`]
        : []),
    ];
    // Each parent is locked once, however many children it has. Staged ones are locked already.
    return `WITH c AS MATERIALIZED (SELECT c.${ID}, ${within('c', columns).join(', ')}
          FROM ${arriving(child!, key.child)} c WHERE ${lacking.join(' AND ')}),
        p AS MATERIALIZED (SELECT ${within('p', this.parentColumns).join(', ')} FROM ${key.parent.from} p
          WHERE EXISTS (SELECT FROM c WHERE ${this.matches()}) AND ${isUnstaged('p', parent, 'true')}
          ${locks ? 'FOR KEY SHARE OF p' : ''})
      SELECT ${ID} FROM c WHERE NOT EXISTS (SELECT FROM p WHERE ${this.matches()})`;
  }

  /** SQL that is true when the row `c` refers to the row `p`. */
  private matches(): string {
    return this.key.pairs
      .map(({ parent, child, operator, collate }) => `p.${parent} ${operator} c.${child}${collate}`)
      .join(' AND ');
  }
}

function within(alias: string, columns: readonly string[]): string[] {
  return columns.map((column) => `${alias}.${column}`);
}

function arriving(merge: TableMerge, { scope }: Relation): string {
  return `(SELECT * FROM ${stagedName(merge)} WHERE ${ARRIVES} AND ${scope})`;
}

function isUnstaged(alias: string, merge: TableMerge | undefined, counts: string): string {
  if (!merge) return 'true';
  return `NOT EXISTS (SELECT FROM ${stagedName(merge)} o WHERE ${isSameRow(alias, 'o')} AND ${counts})`;
}
