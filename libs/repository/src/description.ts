import * as v from 'valibot';

import { PgmusterError, hasCode } from '#common/errors';
import { WAL_SEGMENT_SIZES } from '#postgres/cluster/control-file';
import type { ObjectStore } from '#storage/object-store';

import { Count, decodeDocument, encodeDocument } from './document.js';
import { DESCRIPTION_KEYS } from './layout.js';
import { WrappedKeySchema, type WrappedKey } from './crypto/wrapped-key.js';

const FORMAT_VERSION = 1;

/** The one cluster that a repository belongs to. */
export interface ClusterIdentity {
  readonly systemIdentifier: bigint;
  readonly majorVersion: number;
  readonly catalogVersion: number;
  readonly walSegmentSize: number;
}

export interface Description {
  readonly cluster: ClusterIdentity;
  readonly encryption: WrappedKey | null;
}

const DescriptionSchema = v.object({
  systemIdentifier: v.pipe(
    v.string(),
    v.digits(),
    v.transform((text) => BigInt(text)),
  ),
  majorVersion: Count,
  catalogVersion: Count,
  walSegmentSize: v.picklist(WAL_SEGMENT_SIZES),
  encryption: v.optional(v.nullable(WrappedKeySchema), null),
});

function encodeDescription({ cluster, encryption }: Description): Buffer {
  return encodeDocument({
    format: FORMAT_VERSION,
    systemIdentifier: String(cluster.systemIdentifier),
    majorVersion: cluster.majorVersion,
    catalogVersion: cluster.catalogVersion,
    walSegmentSize: cluster.walSegmentSize,
    encryption,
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
  if (!(await store.create(first, document))) return false;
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
      assertKnownFormat(decodeDocument(bytes, v.object({ format: Count }), key).format);
      const { encryption, ...cluster } = decodeDocument(bytes, DescriptionSchema, key);
      return { cluster, encryption };
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      damage ??= error;
    }
  }

  if (damage) throw damage;
  return undefined;
}

function assertKnownFormat(format: number): void {
  if (format <= FORMAT_VERSION) return;

  throw new PgmusterError(
    'FORMAT_TOO_NEW',
    `the repository has format ${format}, and this pgmuster reads up to format ${FORMAT_VERSION}`,
    { facts: { format, supported: FORMAT_VERSION }, hint: 'Upgrade pgmuster on this host.' },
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
