import { isDeepStrictEqual } from 'node:util';

import * as v from 'valibot';

import { SIGHTING_KINDS, type Journal, type NewerSighting, type Sighting } from '#catalog/journal';
import { formatLsn } from '#postgres/wal/lsn';

import { Count, StoredLsn, decodeDocument, encodeDocument } from '../document.js';

/** Only the latest ones decide anything. */
const MAX_SIGHTINGS = 200;

const PLACE = { host: v.string(), pgdata: v.string() };

// Every object is loose, so that the fields of a newer version are written back as they were read.
const SightingSchema = v.looseObject({
  ...PLACE,
  kind: v.picklist(SIGHTING_KINDS),
  timeline: Count,
  landing: v.nullable(v.looseObject({ from: StoredLsn, to: v.nullable(StoredLsn) })),
  known: Count,
  marks: v.array(v.tuple([Count, StoredLsn])),
  at: v.number(),
});

const NewerSightingSchema = v.pipe(
  v.looseObject({ kind: v.pipe(v.string(), v.notValues(SIGHTING_KINDS)) }),
  v.transform((entry) => ({ kind: 'newer' as const, entry })),
);

const JournalSchema = v.looseObject({
  sightings: v.array(v.union([SightingSchema, NewerSightingSchema])),
  sources: v.array(
    v.looseObject({ ...PLACE, walLink: v.nullable(v.string()), standby: v.boolean() }),
  ),
  unlogged: v.array(v.pipe(v.string(), v.regex(/^[0-9A-F]{24}$/))),
});

export function decodeJournal(bytes: Buffer, key: string): Journal {
  const {
    sightings: all,
    sources,
    unlogged,
    ...fields
  } = decodeDocument(bytes, JournalSchema, key);
  const sightings: Sighting[] = [];
  const newer: NewerSighting[] = [];
  for (const one of all) {
    if (one.kind === 'newer') newer.push({ entry: one.entry, follows: sightings.at(-1) });
    else sightings.push(one);
  }
  return { sightings, sources, unlogged, newer: { sightings: newer, fields }, damaged: [] };
}

export function encodeJournal({ sightings, sources, unlogged, newer }: Journal): Buffer {
  const following = Map.groupBy(newer.sightings, ({ follows }) =>
    sightings.findIndex((one) => isDeepStrictEqual(one, follows)),
  );
  const after = (index: number): unknown[] => following.get(index)?.map(({ entry }) => entry) ?? [];
  const all = [...after(-1), ...sightings.flatMap((one, index) => [one, ...after(index)])];

  const text = JSON.stringify(
    { ...newer.fields, sightings: all.slice(-MAX_SIGHTINGS), sources, unlogged },
    (_, value: unknown) => (typeof value === 'bigint' ? formatLsn(value) : value),
  );
  return encodeDocument(JSON.parse(text));
}
