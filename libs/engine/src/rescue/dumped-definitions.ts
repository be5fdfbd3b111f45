import type { DumpEntry } from '#postgres/dump/dump-entry';

import type { CarriedObject } from './carried-objects.js';
import { keyOf } from './catalog-objects.js';
import type { Encoded } from './encoded-session.js';
import type { RelatedObject } from './related-objects.js';
import type { Definition, TableScript } from './table-script.js';

/** The kinds of entry that say more of one object. A rescue turns row-level security on by itself. */
const PROPERTIES = new Set([
  'ACL',
  'COMMENT',
  'SECURITY LABEL',
  'SEQUENCE OWNED BY',
  'ROW SECURITY',
]);

/** The entries of one run of pg_dump, by the objects that they are about. */
export class DumpedDefinitions {
  private readonly byKey = new Map<string, DumpEntry>();
  private readonly byId: Map<number, DumpEntry>;
  private readonly properties: Map<number | undefined, DumpEntry[]>;

  constructor(readonly entries: readonly DumpEntry[]) {
    this.byId = new Map(entries.map((entry) => [entry.id, entry]));
    for (const entry of entries) if (entry.catalog !== 0) this.byKey.set(keyOf(entry), entry);
    this.properties = Map.groupBy(
      entries.filter(({ kind }) => PROPERTIES.has(kind)),
      ({ dependencies }) => dependencies.find((id) => this.byId.get(id)?.catalog),
    );
  }

  entry(key: string): DumpEntry | undefined {
    return this.byKey.get(key);
  }

  propertiesOf(key: string): DumpEntry[] {
    const entry = this.entry(key);
    return (entry && this.properties.get(entry.id)) ?? [];
  }

  /** The keys of the tables or indexes that a TABLE ATTACH or an INDEX ATTACH joins. */
  joinedBy({ kind, dependencies }: DumpEntry): string[] {
    const kinds = kind === 'TABLE ATTACH' ? ['TABLE'] : ['INDEX', 'CONSTRAINT'];
    return [...new Set(dependencies)]
      .flatMap((id) => this.byId.get(id) ?? [])
      .filter((entry) => kinds.includes(entry.kind))
      .map(keyOf);
  }

  /** False when pg_dump passes over one of them, as it does over a table of an extension. */
  describesAll(carried: readonly CarriedObject[]): boolean {
    return carried.every((object) => object.role === 'generated' || this.entry(keyOf(object)));
  }

  /** The entries that make the carried objects, but for sequences, and the keys and indexes of the tables. */
  scriptTables(carried: readonly CarriedObject[], related: readonly RelatedObject[]): TableScript {
    const pick = (
      keys: ReadonlySet<string>,
      attach: string,
      isWanted: (kind: string) => boolean,
    ): Definition[] =>
      this.entries.flatMap((entry): Definition[] => {
        const statement = definitionOf(entry);
        if (entry.kind !== attach) {
          const key = keyOf(entry);
          return isWanted(entry.kind) && keys.has(key) ? [{ key, statement }] : [];
        }
        const joins = this.joinedBy(entry);
        return joins.length > 0 && joins.every((key) => keys.has(key))
          ? [{ statement, joins }]
          : [];
      });

    const parts = related.filter(({ isOfTable }) => isOfTable);
    return {
      before: pick(new Set(carried.map(keyOf)), 'TABLE ATTACH', (kind) => kind !== 'SEQUENCE'),
      indexes: pick(
        new Set(parts.map(keyOf)),
        'INDEX ATTACH',
        (kind) => kind === 'INDEX' || kind === 'CONSTRAINT',
      ),
    };
  }
}

export function definitionOf({ definition }: DumpEntry): Encoded {
  return definition.toString('latin1').trim();
}

/** An entry's SQL is its settings, its definition and its owner. This is what follows the definition. */
export function ownerOf({ sql, definition }: DumpEntry): Encoded {
  return sql.toString('latin1', sql.indexOf(definition) + definition.length).trim();
}

/** The definition in the tablespace that it had. */
export function placedDefinitionOf(entry: DumpEntry): Encoded {
  const settings = entry.sql.toString('latin1', 0, entry.sql.indexOf(entry.definition));
  const reset = settings === '' ? '' : "\nSET LOCAL default_tablespace = '';";
  return `${settings}${definitionOf(entry)}${reset}`;
}
