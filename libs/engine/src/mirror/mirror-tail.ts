import { basename } from 'node:path';

import { hasCode } from '#common/errors';
import { walFileKind } from '#postgres/wal/wal-name';
import { copyUnfinished } from '#repository/copying/copy-wal';
import { SAVED_WAL_PREFIX, STREAM_PREFIX } from '#repository/layout';
import type { Repository } from '#repository/repository';
import { prefixOf } from '#repository/wal/stream-store';

import { listTagged, type Pass, type Tagged } from './pass.js';

/** The WAL that is not archived: what restores have saved, and each streamed segment's pieces. */
export interface Tail {
  readonly saved: readonly Tagged[];
  readonly marked: readonly string[];
  readonly streamed: ReadonlyArray<readonly [segment: string, pieces: readonly Tagged[]]>;
}

/** A stream's note or mark is written after its first piece, and so is listed before. */
export async function listTail({ store, stream, isPast }: Repository): Promise<Tail> {
  const [saved, marked] = await Promise.all([listTagged(store, SAVED_WAL_PREFIX), stream.marked()]);
  const pieces: Tagged[] = [];
  for (const prefix of isPast ? (await stream.names()).map(prefixOf) : [STREAM_PREFIX]) {
    for (const piece of await listTagged(store, prefix)) pieces.push(piece);
  }
  const bySegment = Map.groupBy(pieces, ({ key }) => key.split('/')[1]!);
  return {
    saved,
    marked,
    streamed: [...bySegment].filter(([name]) => walFileKind(name) === 'segment'),
  };
}

/** Copies the tail as far as it follows on without a gap, and says whether that was all of it. */
export async function copyTail(
  pass: Pass,
  { saved, marked, streamed }: Tail,
  known: ReadonlySet<string>,
): Promise<boolean> {
  const { to } = pass;
  const isArchived = async (name: string): Promise<boolean> =>
    known.has(name) || (await to.wal.storedSize(name)) !== undefined;
  for (const name of await to.stream.names()) {
    if (await isArchived(name)) await to.stream.remove(name);
  }

  try {
    for (const [name, pieces] of streamed) {
      if (!(await isArchived(name)) && !(await copyPieces(pass, name, pieces))) return false;
    }
    for (const name of marked) if (!(await isArchived(name))) await to.stream.mark(name);
    const there = new Map(
      (await listTagged(to.store, SAVED_WAL_PREFIX)).map(({ key, tag }) => [key, tag]),
    );
    for (const { key, tag } of saved) {
      if (there.get(key) !== tag && !(await isArchived(basename(key)))) {
        await copyUnfinished(pass, key);
      }
    }
    return true;
  } catch (error) {
    if (!hasCode(error, 'CORRUPT_DATA')) throw error;
    pass.problems.push(error.message);
    return false;
  }
}

/** The stream replaces pieces by longer ones meanwhile, and the next run goes on from there. */
async function copyPieces(
  pass: Pass,
  segment: string,
  pieces: readonly Tagged[],
): Promise<boolean> {
  const keys = pieces.map(({ key }) => key);
  for (const key of keys.filter((one) => one.endsWith('.log'))) {
    if (!(await copyUnfinished(pass, key))) return false;
  }

  const ranges = rangesOf(keys);
  const there = rangesOf(await pass.to.store.list(prefixOf(segment)));
  const last = there.toSorted((a, b) => a.to - b.to).at(-1);
  let reached = last?.to ?? 0;
  if (last && ranges.some(({ to }) => to > last.to)) {
    // A source that was set back goes on with other WAL. Where pieces overlap, a reader sees that.
    const [ours, theirs] = await Promise.all(
      [pass.from, pass.to].map(({ store }) => store.get(last.key)),
    );
    if (!ours) reached = last.to - 1;
    else if (!theirs?.equals(ours)) return false;
  }
  for (const { key, from, to } of ranges) {
    pass.signal.throwIfAborted();
    if (to <= reached) continue;
    if (from > reached || !(await copyUnfinished(pass, key))) return false;
    reached = to;
  }
  return true;
}

/** By their start, and the longest first. */
function rangesOf(keys: readonly string[]): Array<{ key: string; from: number; to: number }> {
  return keys
    .flatMap((key) => {
      const [, from, to] = /\/([\dA-F]{8})-([\dA-F]{8})$/.exec(key) ?? [];
      return from && to ? [{ key, from: parseInt(from, 16), to: parseInt(to, 16) }] : [];
    })
    .sort((a, b) => a.from - b.from || b.to - a.to);
}
