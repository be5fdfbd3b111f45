import { decodeText } from '../wal/encodings.js';
import type { ArchiveItem } from './archive-contents.js';

/** When an entry is made: before the rows, with them, or after them. One of `none` follows the entry that it depends on. */
export type Section = 'none' | 'pre-data' | 'data' | 'post-data';

/** One object of a database, or one property of an object, as pg_dump describes it. */
export interface DumpEntry {
  /** Its number in this dump. Another dump numbers its entries differently. */
  readonly id: number;
  /** pg_dump's word for it, such as TABLE, FK CONSTRAINT, ROW SECURITY, ACL or COMMENT. */
  readonly kind: string;
  /** The OID of its catalog, and its own. Both are 0 for a property, such as ACL, COMMENT or TABLE ATTACH. */
  readonly catalog: number;
  readonly oid: number;
  /**
   * These three are for people, and empty where there is none. The name of a part of a table begins
   * with the table's, as in "orders orders_pkey". That of a comment is like "COLUMN orders.total".
   */
  readonly schema: string;
  readonly name: string;
  readonly owner: string;
  readonly section: Section;
  /** The ids of the entries that it needs. For a property, they include its object. Some may be in no entry. */
  readonly dependencies: readonly number[];
  /** The statements that make it, in the database's encoding. A newer pg_dump's `\restrict` is in no entry. */
  readonly definition: Buffer;
  /** The same with its tablespace, access method and owner. Run it in a transaction, under `DUMP_SETTINGS`. */
  readonly sql: Buffer;
}

const SECTIONS: readonly Section[] = ['none', 'none', 'pre-data', 'data', 'post-data'];

/** The kinds whose owner pg_restore sets by their name. */
const OWNED_BY_NAME = new Set([
  'COLLATION',
  'CONVERSION',
  'DOMAIN',
  'EVENT TRIGGER',
  'FOREIGN DATA WRAPPER',
  'FOREIGN TABLE',
  'MATERIALIZED VIEW',
  'PROCEDURAL LANGUAGE',
  'PROPERTY GRAPH',
  'PUBLICATION',
  'SCHEMA',
  'SEQUENCE',
  'SERVER',
  'STATISTICS',
  'TABLE',
  'TEXT SEARCH CONFIGURATION',
  'TEXT SEARCH DICTIONARY',
  'TYPE',
  'VIEW',
]);

/** These need their arguments too, which pg_restore takes from their DROP statement. */
const OWNED_BY_SIGNATURE = new Set([
  'AGGREGATE',
  'FUNCTION',
  'OPERATOR',
  'OPERATOR CLASS',
  'OPERATOR FAMILY',
  'PROCEDURE',
]);

/** `encoding` is that of pg_database. */
export function toEntry(item: ArchiveItem, encoding: number): DumpEntry {
  const shown = (bytes: Buffer): string => decodeText(bytes, encoding) ?? bytes.toString('latin1');
  const { id, kind, catalog, oid, dependencies, definition } = item;
  return {
    id,
    kind,
    catalog,
    oid,
    schema: shown(item.schema),
    name: shown(item.name),
    owner: shown(item.owner),
    section: SECTIONS[item.section] ?? 'none',
    dependencies,
    definition,
    sql: Buffer.from(statementsOf(item).join('\n'), 'latin1'),
  };
}

/** What pg_restore would run. The text is read as Latin-1, which keeps every byte as it is. */
function statementsOf(item: ArchiveItem): string[] {
  const { kind, tablespace, accessMethod, isPartitioned, owner } = item;
  const name = [item.schema, item.name]
    .filter((part) => part.length > 0)
    .map(quoted)
    .join('.');
  const statements: string[] = [];

  if (tablespace) {
    statements.push(
      `SET LOCAL default_tablespace = ${tablespace.length > 0 ? quoted(tablespace) : "''"};`,
    );
  }
  if (accessMethod.length > 0 && !isPartitioned) {
    statements.push(`SET LOCAL default_table_access_method = ${quoted(accessMethod)};`);
  }
  statements.push(item.definition.toString('latin1'));
  if (accessMethod.length > 0 && isPartitioned) {
    statements.push(`ALTER TABLE ${name} SET ACCESS METHOD ${quoted(accessMethod)};`);
  }

  // The sequence of an identity column has no DROP statement, and always has its table's owner.
  const drop = item.drop.toString('latin1');
  if (owner.length > 0 && drop !== '') {
    const signature = drop.slice('DROP '.length, drop.lastIndexOf(';'));
    if (OWNED_BY_NAME.has(kind)) {
      statements.push(`ALTER ${kind} ${name} OWNER TO ${quoted(owner)};`);
    }
    if (OWNED_BY_SIGNATURE.has(kind)) {
      statements.push(`ALTER ${signature} OWNER TO ${quoted(owner)};`);
    }
  }
  return statements;
}

function quoted(name: Buffer): string {
  return `"${name.toString('latin1').replaceAll('"', '""')}"`;
}
