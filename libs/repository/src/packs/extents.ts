import type { Extent } from '#storage/remote/read-ahead';

import { packKey } from '../layout.js';
import type { GroupRef, Piece } from './page-group.js';

/** Groups follow each other in their pack, so each begins where the one before it ends. */
export function noteStarts(groups: readonly GroupRef[]): void {
  for (const inPack of Map.groupBy(groups, ({ pack }) => pack).values()) {
    let end = 0;
    for (const group of inPack.sort((a, b) => a.offset - b.offset)) {
      group.start = Math.min(end, group.offset);
      end = group.offset + group.length;
    }
  }
}

/** Where the groups lie, whole or only their indexes. */
export function extentsOf(groups: Iterable<GroupRef>, part: 'whole' | 'index'): Extent[] {
  return [...new Set(groups)].map(({ backupId, pack, offset, length, start = offset }) => ({
    key: packKey(backupId, pack),
    start: part === 'whole' ? start : offset,
    end: offset + length,
  }));
}

export function groupsOf(slices: ReadonlyArray<{ readonly pieces: readonly Piece[] }>): GroupRef[] {
  return slices.flatMap(({ pieces }) => pieces.map(({ group }) => group));
}
