/** Turns pg_dump's entries, and the parts of tables that it has no entries for, into definitions. */
import { quoteName } from '#postgres/catalogs/identifiers';
import { PG_CLASS } from '#postgres/catalogs/system-rows';
import type { DumpEntry } from '#postgres/dump/dump-entry';

import {
  columnKey,
  keyOf,
  labelOf,
  relationKey,
  type Definition,
  type ObjectName,
  type Stage,
} from './definition.js';
import type { Snapshot } from './snapshot.js';
import type { DroppedColumn, TablePart } from './table-parts.js';

/** A column, with a value for it to hold until it is filled, if it cannot be null even that long. */
export interface ColumnToAdd extends DroppedColumn {
  readonly filler: Buffer | undefined;
}

const INDEX_KINDS = new Set(['CONSTRAINT', 'INDEX', 'INDEX ATTACH']);

/** Before PostgreSQL 14, pg_dump attaches a partition in the entry that makes it. */
const INLINE_ATTACH = /^ALTER TABLE ONLY .* ATTACH PARTITION [^]*?(?:\)|DEFAULT);$/m;

/** A property has no OID, and is known by its name from one dump to the next. */
export function entryKey({ catalog, oid, kind, schema, name }: DumpEntry): string {
  return catalog === 0 ? JSON.stringify([kind, schema, name]) : keyOf(catalog, oid);
}

/**
 * All definitions of the moment before a drop, in pg_dump's order. `isDropped` tells the tables
 * that are made whole from those that survive, and get their parts one by one.
 */
export function definitionsOf(
  before: Snapshot,
  columns: readonly ColumnToAdd[],
  isDropped: (key: string) => boolean,
): Definition[] {
  const { entries, publicSchema } = before;
  const byId = new Map(entries.map((entry) => [entry.id, entry]));
  const lastIndex = entries.findLastIndex(({ kind }) => INDEX_KINDS.has(kind));
  const parts = before.parts.filter(({ table }) => !isDropped(relationKey(table)));
  const partKeys = new Set(parts.map(({ key }) => key));
  const columnsOf = Map.groupBy(columns, ({ table }) => relationKey(table));
  const extensions = entries
    .filter(({ kind }) => kind === 'EXTENSION')
    .map(entryKey)
    .filter(isDropped);
  const queries = queriesOfViews(entries);
  const moreNeeds = needsOnParts(before, columns, parts);

  const definitions: Definition[] = [];
  if (publicSchema) {
    const name = before.objects.names.get(publicSchema.key)!;
    definitions.push({
      ...publicSchema,
      kind: 'SCHEMA',
      label: labelOf(name),
      name,
      stage: 'define',
      needs: [],
    });
  }
  for (const [position, entry] of entries.entries()) {
    const key = entryKey(entry);
    if (partKeys.has(key) || isOfPublicSchema(entry, before)) continue;

    const needed = entry.dependencies.flatMap((id) => byId.get(id) ?? []);
    const name = before.objects.names.get(key);
    const inPublic =
      publicSchema && entry.schema === 'public' && entry.catalog !== 0 ? [publicSchema.key] : [];
    // An extension's own objects have no entries, but their grants do.
    const onExtension =
      entry.catalog === 0 && needed.length === 0 && isDropped(key) ? extensions : [];
    const definition: Definition = {
      key,
      kind: entry.kind,
      label: name ? labelOf(name) : `${entry.kind} of ${entry.name}`,
      name,
      indexName: entry.kind === 'CONSTRAINT' && name ? indexBehind(name, entry.schema) : undefined,
      owner: entry.owner || undefined,
      stage: stageOf(entry, needed, position <= lastIndex, isDropped),
      sql: entry.sql,
      needs: [
        ...needed.map(entryKey),
        ...inPublic,
        ...onExtension,
        ...(queries.get(entry.id) ?? []),
        ...moreNeeds(entry),
      ],
    };
    const hasLiveParent = needed.some((one) => one.kind === 'TABLE' && !isDropped(entryKey(one)));
    definitions.push(
      ...(entry.kind === 'TABLE' && hasLiveParent ? withAttachApart(definition) : [definition]),
    );
    if (entry.kind === 'TABLE') {
      definitions.push(
        ...(columnsOf.get(key) ?? []).flatMap((column) => ofColumn(column, columns)),
      );
    }
  }

  for (const { key, kind, sql, needs } of parts) {
    const name = before.objects.names.get(key)!;
    const stage = kind === 'DEFAULT' ? 'default' : 'constrain';
    definitions.push({
      key,
      kind,
      label: labelOf(name),
      name,
      stage,
      sql,
      needs: [...needs, ...usedColumns(key, columns)],
    });
  }
  return definitions;
}

/** pg_dump makes some views as a dummy of nulls, and gives them their query later. Such a view needs that rule. */
function queriesOfViews(entries: readonly DumpEntry[]): Map<number, string[]> {
  const rules = entries.filter(({ kind, name }) => kind === 'RULE' && name.endsWith(' _RETURN'));
  const byName = new Map(
    rules.map((rule) => [JSON.stringify([rule.schema, rule.name]), [entryKey(rule)]]),
  );
  const views = entries.filter(({ kind }) => kind === 'VIEW');
  return new Map(
    views.map(({ id, schema, name }) => [
      id,
      byName.get(JSON.stringify([schema, `${name} _RETURN`])) ?? [],
    ]),
  );
}

/** A constraint's identity is like "orders_pkey on public.orders". */
function indexBehind({ identity }: ObjectName, schema: string): ObjectName {
  const [name] = /^(?:"(?:[^"]|"")*"|\S+)/.exec(identity)!;
  return { catalog: PG_CLASS, type: 'index', identity: `${quoteName(schema)}.${name}` };
}

export function isOfPublicSchema(entry: DumpEntry, { publicSchema }: Snapshot): boolean {
  return (
    entryKey(entry) === publicSchema?.key || (entry.catalog === 0 && entry.name === 'SCHEMA public')
  );
}

function usedColumns(key: string, columns: readonly DroppedColumn[]): string[] {
  return columns
    .filter(({ users }) => users.includes(key))
    .map(({ table, number }) => columnKey(table, number));
}

/** pg_dump says only that an entry needs a table. This says which of the table's columns and checks. */
function needsOnParts(
  { entries }: Snapshot,
  columns: readonly DroppedColumn[],
  parts: readonly TablePart[],
): (entry: DumpEntry) => string[] {
  const oids = new Map(entries.map(({ id, oid }) => [id, oid]));
  const tagged = new Map<string, string>([
    ...columns.map(
      ({ table, number, tag }) => [`${table} ${tag}`, columnKey(table, number)] as const,
    ),
    ...parts.map(({ table, key, tag }) => [`${table} ${tag}`, key] as const),
  ]);
  return (entry) =>
    entry.catalog === 0
      ? entry.dependencies.flatMap((id) => tagged.get(`${oids.get(id)} ${entry.name}`) ?? [])
      : usedColumns(entryKey(entry), columns);
}

function stageOf(
  { kind, section }: DumpEntry,
  needed: readonly DumpEntry[],
  isAmongIndexes: boolean,
  isDropped: (key: string) => boolean,
): Stage {
  if (kind === 'EVENT TRIGGER' || needed.some((one) => one.kind === 'EVENT TRIGGER')) {
    return 'event-trigger';
  }
  if (kind === 'TABLE ATTACH' && !needed.every((one) => isDropped(entryKey(one)))) return 'attach';
  if (
    kind === 'INDEX ATTACH' &&
    needed.some((one) => INDEX_KINDS.has(one.kind) && !isDropped(entryKey(one)))
  ) {
    return 'attach';
  }
  if (section === 'none' || kind === 'DEFAULT ACL') return 'describe';
  if (section === 'pre-data') return 'define';
  return isAmongIndexes && kind !== 'CHECK CONSTRAINT' ? 'index' : 'constrain';
}

function withAttachApart(table: Definition): Definition[] {
  const text = table.sql.toString('latin1');
  const [attach] = INLINE_ATTACH.exec(text) ?? [];
  if (attach === undefined) return [table];
  return [
    { ...table, sql: Buffer.from(text.replace(INLINE_ATTACH, ''), 'latin1') },
    {
      key: `${table.key} attach`,
      kind: 'TABLE ATTACH',
      label: `TABLE ATTACH of ${table.name?.identity}`,
      stage: 'attach',
      sql: Buffer.from(attach, 'latin1'),
      needs: [table.key],
    },
  ];
}

/** NOT NULL waits until the column is filled, except that an identity cannot be added without it. */
function ofColumn(column: ColumnToAdd, all: readonly DroppedColumn[]): Definition[] {
  const { table, tableName, name, filler, notNull, settings, isInherited } = column;
  const key = columnKey(table, column.number);
  const label = `column ${tableName}.${name}`;
  const withFiller = filler
    ? [
        Buffer.from(' DEFAULT '),
        filler,
        Buffer.from('; '),
        column.alter,
        Buffer.from(' DROP DEFAULT'),
      ]
    : [];
  const add = [column.add, ...withFiller, Buffer.from(';')];
  const parents = all.filter((one) => isInherited && !one.isInherited && one.name === name);
  const needs = [
    relationKey(table),
    ...column.needs,
    ...parents.map((one) => columnKey(one.table, one.number)),
  ];
  const part = (kind: string, stage: Stage, sql: Buffer): Definition => ({
    key: `${key} ${kind}`,
    kind,
    label: `${kind} of ${label}`,
    stage,
    sql,
    needs: [key],
  });
  const sql = Buffer.concat(isInherited ? [] : add);
  return [
    { key, kind: 'COLUMN', label, stage: 'define', sql, needs },
    ...(settings.length > 0 ? [part('SETTINGS', 'default', settings)] : []),
    ...(notNull
      ? [part('NOT NULL', column.identity && !isInherited ? 'define' : 'index', notNull)]
      : []),
  ];
}
