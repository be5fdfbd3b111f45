import * as v from 'valibot';

import { unlessCorrupt } from '#common/errors';

import { parseStored } from '../document.js';
import { SIZE_INDEX_KEY } from '../layout.js';
import type { Objects } from '../objects.js';
import { decodeWalObject, encodeWalObject } from '../wal/wal-object.js';

const BackupFolderSchema = v.object({
  bytes: v.number(),
  /** Of the backup's record when the folder was listed. Null if the backup was still being written. */
  revision: v.nullable(v.number()),
});

const WalFolderSchema = v.object({
  segments: v.number(),
  /** The bytes of its objects, by the day on which they were stored. */
  days: v.record(v.string(), v.number()),
});

const SizeIndexSchema = v.object({
  backups: v.record(v.string(), BackupFolderSchema),
  wal: v.record(v.string(), WalFolderSchema),
});

export type BackupFolder = v.InferOutput<typeof BackupFolderSchema>;
export type WalFolder = v.InferOutput<typeof WalFolderSchema>;

/** What each folder under backups/ and wal/ held when it was last listed, by its name. */
export interface SizeIndex {
  readonly backups: ReadonlyMap<string, BackupFolder>;
  readonly wal: ReadonlyMap<string, WalFolder>;
}

export const EMPTY_INDEX: SizeIndex = { backups: new Map(), wal: new Map() };

/** The index only saves listings, so a damaged one is as good as none. */
export async function readSizeIndex({ store, cipher }: Objects): Promise<SizeIndex> {
  const read = async (): Promise<SizeIndex | undefined> => {
    const object = await store.get(SIZE_INDEX_KEY);
    if (!object) return undefined;
    const { bytes } = decodeWalObject(object, SIZE_INDEX_KEY, { key: SIZE_INDEX_KEY, cipher });
    const { backups, wal } = parseStored(bytes.toString(), SizeIndexSchema, SIZE_INDEX_KEY);
    return { backups: new Map(Object.entries(backups)), wal: new Map(Object.entries(wal)) };
  };
  return (await unlessCorrupt(read())) ?? EMPTY_INDEX;
}

export function writeSizeIndex({ store, cipher }: Objects, index: SizeIndex): Promise<void> {
  const body = { backups: Object.fromEntries(index.backups), wal: Object.fromEntries(index.wal) };
  const bytes = Buffer.from(JSON.stringify(body));
  const file = { name: SIZE_INDEX_KEY, bytes, writtenAt: Date.now() };
  return store.put(SIZE_INDEX_KEY, encodeWalObject(file, { key: SIZE_INDEX_KEY, cipher }, true));
}
