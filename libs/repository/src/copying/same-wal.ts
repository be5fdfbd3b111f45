import { mapConcurrently } from '#common/concurrency';
import { PgmusterError, unlessCorrupt } from '#common/errors';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import type { Repository } from '../repository.js';
import { decodeWalHeader, readHeaderChunk } from '../wal/wal-object.js';
import { keyOf } from '../wal/wal-store.js';

/** One would do, but it may be damaged, or so empty that both histories wrote the same. */
const LAST_SEGMENTS = 2;

/**
 * Of the files that two repositories both have, those that tell whether they hold one history: the
 * history files, and each timeline's last segments, since WAL that has once parted stays apart.
 */
export function tellingNames(ours: readonly string[], theirs: readonly string[]): string[] {
  const there = new Set(theirs);
  const { history = [], segment = [] } = Object.groupBy(
    ours.filter((name) => there.has(name)).sort(),
    (name) => walFileKind(name) ?? 'other',
  );
  const timelines = [...Map.groupBy(segment, timelineOfName).values()];
  return [...history, ...timelines.flatMap((names) => names.slice(-LAST_SEGMENTS))];
}

/**
 * Throws WAL_CONFLICT if one of these files differs. After a rolled-back volume the same names come
 * again with other WAL, and a recovery may well go from the one into the other.
 */
export async function assertSameWal(
  first: Repository,
  mirror: Repository,
  names: readonly string[],
): Promise<void> {
  await mapConcurrently(names, 16, async (name) => {
    const [ours, theirs] = await Promise.all(
      [first, mirror].map((one) => unlessCorrupt(fingerprintOf(one, name))),
    );
    if (!ours || !theirs || ours === theirs) return;
    const doubt = first.isSealed
      ? ' If that file has only been stored anew, a run with the passphrase sees so.'
      : '';
    throw new PgmusterError(
      'WAL_CONFLICT',
      `"${mirror.address}" has another ${name} than its repository`,
      {
        facts: { path: mirror.address, file: name },
        hint: `One of them was set back, and their WAL must not be mixed. Keep that mirror as it is, and mirror into a new place.${doubt}`,
      },
    );
  });
}

/** The file's checksum from the object's header, or without the key that header as it is sealed. */
async function fingerprintOf(repository: Repository, name: string): Promise<string | undefined> {
  const key = keyOf('archived', name);
  const first = await readHeaderChunk(repository, key);
  if (!first) return undefined;
  return repository.isSealed
    ? first.chunk.toString('base64')
    : decodeWalHeader(first, name, key).checksum;
}
