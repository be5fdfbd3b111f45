import { MIB } from '#common/units';

import { firstBlockOf } from '../cluster/page-checksum.js';
import type { ForkSummary } from './wal-summary.js';

const DEFAULT_TABLESPACE = 1663;
const GLOBAL_TABLESPACE = 1664;

const MAIN_FORK = /^(?:global|base\/(\d+)|pg_tblspc\/(\d+)\/PG_[^/]+\/(\d+))\/(\d+)(?:\.\d+)?$/;

/** Some blocks in a row, of which those with a bit have changed, and all from `limit` on. */
export interface ChangedBlocks {
  bitmap: Uint8Array;
  limit: number;
}

/** What some WAL summaries say of each relation's main fork. Plain data, to cross threads. */
export type BlockChanges = Map<string, ChangedBlocks>;

/** A bit for each page of 8 TiB. Once that is used up, a relation's further blocks all count as changed. */
const MAX_BITMAP_BYTES = 128 * MIB;

/** Bits are only ever set and limits only lowered, so the order of summaries cannot lose a change. */
export function mergeForks(forks: Iterable<ForkSummary>, room = MAX_BITMAP_BYTES): BlockChanges {
  const changes: BlockChanges = new Map();

  for (const summary of forks) {
    if (summary.fork !== 'main') continue;
    const key = keyOf(summary.tablespace, summary.database, summary.relation);
    const entry = changes.get(key) ?? { bitmap: new Uint8Array(0), limit: Infinity };
    changes.set(key, entry);
    entry.limit = Math.min(entry.limit, summary.limit ?? Infinity);

    for (const block of summary.blocks()) {
      if (block >= entry.limit) break;
      const at = block >>> 3;
      const { length } = entry.bitmap;
      if (at >= length) {
        const growth = Math.max(at + 1 - length, length >> 1);
        if (growth > room) {
          entry.limit = block;
          break;
        }
        room -= growth;
        const larger = new Uint8Array(length + growth);
        larger.set(entry.bitmap);
        entry.bitmap = larger;
      }
      entry.bitmap[at]! |= 1 << (block & 7);
    }
  }
  return changes;
}

/**
 * The changes in `count` pages of a file from `first` on, both multiples of 8. Undefined where
 * summaries cannot be relied on: they miss changes to the other forks, and know nothing of the
 * files in a database that was copied or dropped.
 */
export function changesIn(
  changes: BlockChanges,
  path: string,
  first: number,
  count: number,
): ChangedBlocks | undefined {
  const [, inBase, space, inSpace, relation] = MAIN_FORK.exec(path) ?? [];
  if (relation === undefined) return undefined;

  const tablespace = Number(space ?? (inBase ? DEFAULT_TABLESPACE : GLOBAL_TABLESPACE));
  const database = Number(inBase ?? inSpace ?? 0);
  if (changes.has(keyOf(tablespace, database, 0))) return undefined;

  const entry = changes.get(keyOf(tablespace, database, Number(relation)));
  const block = firstBlockOf(path) + first;
  return {
    bitmap: entry?.bitmap.slice(block / 8, (block + count) / 8) ?? new Uint8Array(0),
    limit: Math.max(0, (entry?.limit ?? Infinity) - block),
  };
}

/** The changed ones among the first `count` blocks, as [first, end] pairs. */
export function* changedRuns(
  { bitmap, limit }: ChangedBlocks,
  count: number,
): Generator<[number, number]> {
  const isChanged = (block: number): boolean =>
    block >= limit || ((bitmap[block >> 3] ?? 0) & (1 << (block & 7))) !== 0;

  for (let first = 0; first < count; first++) {
    let end = first;
    while (end < count && isChanged(end)) end++;
    if (end > first) yield [first, end];
    first = end;
  }
}

function keyOf(tablespace: number, database: number, relation: number): string {
  return `${tablespace}/${database}/${relation}`;
}
