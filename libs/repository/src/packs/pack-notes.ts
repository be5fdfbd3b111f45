import * as v from 'valibot';

import { mapConcurrently } from '#common/concurrency';
import { unlessCorrupt } from '#common/errors';

import { formatChecksum } from '../checksum.js';
import {
  Checksum,
  Count,
  decodeDocument,
  encodeDocument,
  openDocument,
  sealDocument,
} from '../document.js';
import { backupPrefix, packKey } from '../layout.js';
import type { Objects } from '../objects.js';
import type { GroupRef, Piece } from './page-group.js';

const NoteSchema = v.array(
  v.object({
    offset: Count,
    length: Count,
    checksum: Checksum,
    /** The path, the slice, the first slot and the number of slots. */
    pieces: v.array(v.tuple([v.string(), Count, Count, Count])),
  }),
);

export interface NotedPiece extends Piece {
  readonly path: string;
}

/** Says what a pack of an unfinished backup holds, which otherwise only the manifest will. */
export function writePackNote(
  { store, cipher }: Objects,
  pieces: readonly NotedPiece[],
): Promise<void> {
  const { backupId, pack } = pieces[0]!.group;
  const key = noteKey(backupId, pack);
  const groups = [...Map.groupBy(pieces, ({ group }) => group)].map(([group, own]) => ({
    offset: group.offset,
    length: group.length,
    checksum: formatChecksum(group.checksum),
    pieces: own.map(({ path, slice, firstSlot, count }) => [path, slice, firstSlot, count]),
  }));
  return store.put(key, sealDocument(encodeDocument(groups), key, cipher));
}

export function noteKey(backupId: string, pack: string): string {
  return `${backupPrefix(backupId)}${pack}.note`;
}

/** The packs among a backup's objects that are stored and have a note. */
export function notedPacks(backupId: string, keys: readonly string[]): string[] {
  const all = new Set(keys);
  return keys
    .flatMap((key) => /\/([0-9a-f]{16})\.note$/.exec(key)?.[1] ?? [])
    .filter((pack) => all.has(packKey(backupId, pack)));
}

/** A damaged note only means that its pack is not reused. */
export async function readPackNotes(
  { store, cipher }: Objects,
  backupId: string,
  packs: readonly string[],
): Promise<NotedPiece[]> {
  const read = async (pack: string): Promise<NotedPiece[]> => {
    const key = noteKey(backupId, pack);
    const bytes = await store.get(key);
    const groups = bytes ? decodeDocument(openDocument(bytes, key, cipher), NoteSchema, key) : [];
    return groups.flatMap(({ offset, length, checksum, pieces }) => {
      const group: GroupRef = { backupId, pack, offset, length, checksum: BigInt(`0x${checksum}`) };
      return pieces.map(([path, slice, firstSlot, count]) => ({
        path,
        slice,
        group,
        firstSlot,
        count,
      }));
    });
  };
  const notes = await mapConcurrently(packs, 32, (pack) => unlessCorrupt(read(pack)));
  return notes.flatMap((pieces = []) => pieces);
}
