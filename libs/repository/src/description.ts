import * as v from 'valibot';

import { FEATURES, FORMATS, type Feature, type Format } from '#catalog/formats';
import type { Turn } from '#catalog/generations';
import { PgmusterError, hasCode } from '#common/errors';
import { WAL_SEGMENT_SIZES } from '#postgres/cluster/control-file';
import type { ObjectStore } from '#storage/object-store';

import { Count, decodeDocument, encodeDocument } from './document.js';
import { DESCRIPTION_KEYS } from './layout.js';
import { createExclusively } from './leases/create-exclusively.js';
import { WrappedKeySchema, type WrappedKey } from './crypto/wrapped-key.js';

export type { Feature, Format };

const NEWEST_FORMAT = Math.max(...FORMATS);

/** The one cluster that a generation of a repository belongs to. */
export interface ClusterIdentity {
  readonly systemIdentifier: bigint;
  readonly majorVersion: number;
  readonly catalogVersion: number;
  readonly walSegmentSize: number;
}

export interface Description {
  readonly format: Format;
  readonly features: readonly Feature[];
  /** Of the first generation. */
  readonly cluster: ClusterIdentity;
  readonly encryption: WrappedKey | null;
  /** The clusters of the second generation and those after it. */
  readonly generations: readonly ClusterIdentity[];
  /** Each change of the current generation, oldest first. */
  readonly turns: readonly Turn[];
}

/** The description of a repository that has one generation. */
export function newDescription(
  format: Format,
  cluster: ClusterIdentity,
  encryption: WrappedKey | null,
): Description {
  return { format, features: [], cluster, encryption, generations: [], turns: [] };
}

const IdentitySchema = v.object({
  systemIdentifier: v.pipe(
    v.string(),
    v.digits(),
    v.transform((text) => BigInt(text)),
  ),
  majorVersion: Count,
  catalogVersion: Count,
  walSegmentSize: v.picklist(WAL_SEGMENT_SIZES),
});

const DescriptionSchema = v.pipe(
  v.object({
    format: v.picklist(FORMATS),
    features: v.optional(v.array(v.picklist(FEATURES)), []),
    ...IdentitySchema.entries,
    encryption: v.optional(v.nullable(WrappedKeySchema), null),
    generations: v.optional(v.array(IdentitySchema), []),
    turns: v.optional(v.array(v.object({ generation: Count, at: Count })), []),
  }),
  v.check(({ generations, turns }) =>
    turns.every(({ generation }) => generation >= 1 && generation <= generations.length + 1),
  ),
);

/** What is read first, since a newer format may have changed all the rest. */
const FormatSchema = v.object({ format: Count });
const FeaturesSchema = v.object({ features: v.optional(v.array(v.string()), []) });

export function encodeIdentity(cluster: ClusterIdentity): v.InferInput<typeof IdentitySchema> {
  return {
    systemIdentifier: String(cluster.systemIdentifier),
    majorVersion: cluster.majorVersion,
    catalogVersion: cluster.catalogVersion,
    walSegmentSize: cluster.walSegmentSize as (typeof WAL_SEGMENT_SIZES)[number],
  };
}

function encodeDescription(description: Description): Buffer {
  const { format, features, cluster, encryption, generations, turns } = description;
  return encodeDocument({
    format,
    ...(format > 1 && { features }),
    ...encodeIdentity(cluster),
    encryption,
    ...(generations.length > 0 && { generations: generations.map(encodeIdentity), turns }),
  });
}

/** Returns false when the store already has a description. */
export async function writeDescription(
  store: ObjectStore,
  description: Description,
): Promise<boolean> {
  const document = encodeDescription(description);

  // Nothing can be read without it, so it is the one object that is kept twice.
  const [first, second] = DESCRIPTION_KEYS;
  if (!(await createExclusively(store, first, document))) return false;
  await store.put(second, document);
  return true;
}

/** The copy goes first, so that an interrupted change has not happened. */
export async function replaceDescription(
  store: ObjectStore,
  description: Description,
): Promise<void> {
  for (const key of DESCRIPTION_KEYS.toReversed()) {
    await store.put(key, encodeDescription(description));
  }
}

export async function readDescription(store: ObjectStore): Promise<Description | undefined> {
  let damage: PgmusterError | undefined;

  for (const key of DESCRIPTION_KEYS) {
    const bytes = await store.get(key);
    if (!bytes) continue;
    try {
      assertKnownFormat(decodeDocument(bytes, FormatSchema, key).format);
      assertKnownFeatures(decodeDocument(bytes, FeaturesSchema, key).features);
      const { format, features, encryption, generations, turns, ...cluster } = decodeDocument(
        bytes,
        DescriptionSchema,
        key,
      );
      return { format, features, cluster, encryption, generations, turns };
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      damage ??= error;
    }
  }

  if (damage) throw damage;
  return undefined;
}

function assertKnownFormat(format: number): void {
  if (format <= NEWEST_FORMAT) return;

  throw new PgmusterError(
    'FORMAT_TOO_NEW',
    `the repository has format ${format}, and this pgmuster reads up to format ${NEWEST_FORMAT}`,
    { facts: { format, supported: NEWEST_FORMAT }, hint: 'Upgrade pgmuster on this host.' },
  );
}

function assertKnownFeatures(features: readonly string[]): void {
  const lacking = features.filter((name) => !FEATURES.some((known) => known === name));
  if (lacking.length === 0) return;

  throw new PgmusterError(
    'FORMAT_TOO_NEW',
    `the repository needs ${lacking.map((name) => JSON.stringify(name)).join(' and ')}, which this pgmuster does not have`,
    { facts: { features: lacking.join(',') }, hint: 'Upgrade pgmuster on this host.' },
  );
}

/** What the wrapped key is bound to. */
export function keyContext(cluster: ClusterIdentity): string {
  return [
    cluster.systemIdentifier,
    cluster.majorVersion,
    cluster.catalogVersion,
    cluster.walSegmentSize,
  ].join(' ');
}
