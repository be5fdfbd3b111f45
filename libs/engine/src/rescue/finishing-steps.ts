/** Decides what is still to be done once the rows are in, and what cannot be done at all. */
import { quoteText } from '#postgres/catalogs/identifiers';
import { PG_CLASS, PG_NAMESPACE } from '#postgres/catalogs/system-rows';
import type { DumpEntry } from '#postgres/dump/dump-entry';

import type { CarriedObject } from './carried-objects.js';
import { keyOf, type NamedObject } from './catalog-objects.js';
import {
  definitionOf,
  ownerOf,
  placedDefinitionOf,
  type DumpedDefinitions,
} from './dumped-definitions.js';
import type { Encoded } from './encoded-session.js';
import { close, has, lacks, noteMade, wasMade, type Step } from './finishing-script.js';
import type { LoosePart } from './loose-parts.js';
import type { Original } from './original.js';
import type { RelatedObject } from './related-objects.js';
import { createSequence, setValue } from './sequences.js';

/** What became of the keys, indexes and loose parts when the tables were made, by `partKey`. */
export interface Outcome {
  readonly made: ReadonlySet<string>;
  /** The checks that the rows now fail. */
  readonly refused: ReadonlySet<string>;
}

/** A domain's default has no OID of its own. */
export function partKey(part: LoosePart): string {
  return part.kind === 'domain default' ? `${keyOf(part)}/default` : keyOf(part);
}

export function partName(part: LoosePart): Encoded {
  return part.kind === 'domain default' ? `the default of ${part.what}` : part.what;
}

export interface Additions {
  readonly steps: Step[];
  /** Checks of foreign keys, which read whole tables, and so run when the application's locks are given back. */
  readonly proofs: Step[];
  /** The objects that the steps make where they are missing. */
  readonly objects: NamedObject[];
  /** The other things that the steps add. */
  readonly others: Encoded[];
}

/** All that follows once the carried objects have their old names. */
export function additions(original: Original, outcome: Outcome, isLive: boolean): Additions {
  const added: Additions = { steps: [], proofs: [], objects: [], others: [] };
  const { carried, dump, placements } = original;
  const carriedByKey = new Map(carried.map((object) => [keyOf(object), object]));
  // Where a file is loaded, an object that was there already is left as it is.
  const ifOwn = (key: string): Encoded | undefined =>
    !isLive && carriedByKey.get(key)?.role === 'free' ? wasMade(key) : undefined;

  // Owners come first, since an index is built with the rights of its table's owner.
  for (const object of carried) {
    added.steps.push(...ownerSteps(original, object, ifOwn(keyOf(object))));
  }
  if (dump) addEntries(original, dump, outcome, added);
  else added.steps.push(...sequenceSteps(original));
  const unmade = new Set(unmadeObjects(original, outcome).map(keyOf));
  for (const part of original.looseParts.filter(({ holder }) => !unmade.has(holder))) {
    const ifOwnDomain = ifOwn(part.holder);
    addLoosePart(original, outcome, part, ifOwnDomain, added);
  }
  for (const { what, statement } of placements) {
    added.steps.push({ what, sql: statement });
    added.others.push(what);
  }

  // Last, since a comment may be on a check, and a materialized view may read any of the above.
  const made = original.related.filter((object) => outcome.made.has(keyOf(object)));
  for (const object of [...carried, ...made]) {
    for (const entry of dump?.propertiesOf(keyOf(object)) ?? []) {
      if (entry.kind === 'SEQUENCE OWNED BY' || entry.kind === 'ROW SECURITY') continue;
      const property = entry.kind === 'ACL' ? 'the grants' : `a ${entry.kind.toLowerCase()}`;
      const when = ifOwn(keyOf(object));
      added.steps.push({ what: `${property} of ${object.what}`, sql: definitionOf(entry), when });
    }
  }
  added.steps.push(...refreshSteps(original));
  return added;
}

function ownerSteps({ dump }: Original, object: CarriedObject, when: Encoded | undefined): Step[] {
  const { role, what, address } = object;
  const entry = role === 'table' || role === 'free' ? dump?.entry(keyOf(object)) : undefined;
  return [
    ...(when ? [{ what: `the privacy of ${what}`, sql: close(address), when, isVital: true }] : []),
    ...(entry ? [{ what: `the owner of ${what}`, sql: ownerOf(entry), when }] : []),
  ];
}

/** The related objects that are made from pg_dump's entry, if it has one. */
function fromDump({ related, carried, looseParts }: Original): Map<string, RelatedObject> {
  const others = new Set([...carried, ...looseParts].map(keyOf));
  const wanted = related.filter(
    (object) =>
      (object.role === 'dependent' || object.role === 'need') &&
      object.catalog !== PG_NAMESPACE &&
      !others.has(keyOf(object)),
  );
  return new Map(wanted.map((object) => [keyOf(object), object]));
}

/** A shared sequence goes with the table that owns it, if that is dropped to make room. */
function sequenceSteps({ shared, related }: Original): Step[] {
  return shared.flatMap((sequence) => {
    const object = related.find(({ catalog, oid }) => catalog === PG_CLASS && oid === sequence.oid);
    if (!object) return [];
    const sql = `${createSequence(sequence)};\n${close(object.address)}`;
    return { what: object.what, sql, when: lacks(object.address) };
  });
}

function addEntries(
  original: Original,
  dump: DumpedDefinitions,
  { made }: Outcome,
  added: Additions,
): void {
  const wanted = fromDump(original);
  for (const entry of dump.entries) {
    const object = wanted.get(keyOf(entry));
    if (entry.kind === 'INDEX ATTACH' || entry.kind === 'TABLE ATTACH') {
      const joins = dump.joinedBy(entry);
      if (joins.every((key) => wanted.has(key)) && joins.some((key) => !made.has(key))) {
        const what = `the joining of ${joins.map((key) => wanted.get(key)!.what).join(' and ')}`;
        const when = entry.kind === 'TABLE ATTACH' ? joins.map(wasMade).join(' AND ') : undefined;
        added.steps.push({ what, sql: definitionOf(entry), when });
      }
    } else if (object && entry.kind === 'RULE' && object.isImplied) {
      // Where a view needs a key, pg_dump first makes one that gives only NULLs, and later replaces it.
      const view = entry.dependencies
        .flatMap(
          (id) => dump.entries.find((other) => other.id === id && other.kind === 'VIEW') ?? [],
        )
        .find(({ schema, name }) => schema === entry.schema && `${name} _RETURN` === entry.name);
      const when = view ? wasMade(keyOf(view)) : 'false';
      added.steps.push({ what: object.what, sql: definitionOf(entry), when, isVital: true });
    } else if (object && !made.has(keyOf(object))) {
      addObject(original, object, entry, added);
    }
  }
}

/** An object comes with its owner and grants or not at all, since a view or a function may act with its owner's rights. */
function addObject(
  { dump, shared }: Original,
  object: RelatedObject,
  entry: DumpEntry,
  added: Additions,
): void {
  const { what, address, constraint } = object;
  const key = keyOf(object);
  const sequence = shared.find(({ oid }) => oid === object.oid && object.catalog === PG_CLASS);
  const definition = object.isOfTable ? definitionOf(entry) : placedDefinitionOf(entry);
  const owner = ownerOf(entry);
  const statements = [
    object.isProvenLater ? definition.replace(/;$/, ' NOT VALID;') : definition,
    ...(owner ? [close(address), owner] : []),
    ...dump!.propertiesOf(key).map(definitionOf),
    ...(sequence ? [`${setValue(sequence)};`] : []),
    ...(object.relkind && !object.isOfTable ? [noteMade(key)] : []),
  ];
  // Without a restrictive policy, the others would show more rows than they did.
  const isVital = entry.kind === 'POLICY' && definition.includes(' AS RESTRICTIVE');
  added.steps.push({ what, sql: statements.join('\n'), when: lacks(address), isVital });
  if (!object.isImplied && !sequence) added.objects.push(object);

  if (object.isProvenLater) {
    added.proofs.push({
      what: `the proof that the old rows meet ${what}`,
      sql: `ALTER TABLE ${constraint!.table} VALIDATE CONSTRAINT ${constraint!.name}`,
      when: has(address),
    });
  }
}

function addLoosePart(
  { dump }: Original,
  { made, refused }: Outcome,
  part: LoosePart,
  ifOwnDomain: Encoded | undefined,
  added: Additions,
): void {
  const { kind, statement, address } = part;
  const key = partKey(part);
  // A default goes with the sequence that it shares, if the table that owns that is dropped to make room.
  if (refused.has(key) || (made.has(key) && !(kind === 'default' && part.hasNeeds))) return;

  const conditions = [ifOwnDomain, kind === 'domain default' ? undefined : lacks(address)];
  const when = conditions.filter(Boolean).join(' AND ') || undefined;
  const comments = kind === 'domain default' ? [] : (dump?.propertiesOf(key) ?? []);
  const definition = kind === 'domain check' ? domainCheck(statement) : statement;
  const sql = [`${definition};`, ...comments.map(definitionOf)].join('\n');
  added.steps.push({ what: partName(part), sql, when });
  if (made.has(key)) return;
  if (kind === 'domain default') added.others.push(partName(part));
  else added.objects.push(part);
}

/** The server cannot prove a domain's check while a table has an array of the domain. It then holds for new values. */
function domainCheck(statement: Encoded): Encoded {
  if (statement.endsWith(' NOT VALID')) return statement;
  return `DO ${quoteText(`BEGIN EXECUTE ${quoteText(statement)};
    EXCEPTION WHEN feature_not_supported THEN RAISE WARNING 'a check stays NOT VALID: %', SQLERRM; EXECUTE ${quoteText(`${statement} NOT VALID`)}; END`)}`;
}

function refreshSteps(original: Original): Step[] {
  const wanted = fromDump(original);
  return (original.dump?.entries ?? []).flatMap((entry) => {
    const view = wanted.get(keyOf(entry));
    if (view?.relkind !== 'm' || !view.isPopulated) return [];
    const refresh = `BEGIN EXECUTE 'REFRESH MATERIALIZED VIEW ' || (SELECT objid::regclass FROM pg_get_object_address(${view.address})); END`;
    return {
      what: `the rows of ${view.what}`,
      sql: `DO ${quoteText(refresh)}`,
      when: wasMade(keyOf(view)),
    };
  });
}

function sharedKeys({ shared }: Original): Set<string> {
  return new Set(shared.map(({ oid }) => keyOf({ catalog: PG_CLASS, oid })));
}

/** The related objects that neither the rescue nor its script makes. */
export function unmadeObjects(original: Original, { made }: Outcome): RelatedObject[] {
  const shared = sharedKeys(original);
  return [...fromDump(original)]
    .filter(([key, { isImplied }]) => !isImplied && !made.has(key) && !shared.has(key))
    .filter(([key]) => !original.dump?.entry(key))
    .map(([, object]) => object);
}

/** The relations that the script makes without their contents, which were not restored. */
export function emptyRelations(original: Original): RelatedObject[] {
  const shared = sharedKeys(original);
  return [...fromDump(original)]
    .filter(([key]) => original.dump?.entry(key) && !shared.has(key))
    .map(([, object]) => object)
    .filter(({ relkind }) => relkind === 'r' || relkind === 'S');
}
