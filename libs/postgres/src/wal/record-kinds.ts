/** A record's resource manager and its kind within that, as one number. */
function kind(manager: number, info: number): number {
  return (manager << 8) | info;
}

export const XACT_MANAGER = 1;
const STORAGE_MANAGER = 2;
export const DATABASE_MANAGER = 4;
export const TABLESPACE_MANAGER = 5;
const HEAP2_MANAGER = 9;
const HEAP_MANAGER = 10;

export const KINDS = {
  shutdownCheckpoint: kind(0, 0x00),
  checkpoint: kind(0, 0x10),
  noop: kind(0, 0x20),
  restorePoint: kind(0, 0x70),
  imageForHint: kind(0, 0xa0),
  image: kind(0, 0xb0),
  commit: kind(XACT_MANAGER, 0x00),
  abort: kind(XACT_MANAGER, 0x20),
  commitPrepared: kind(XACT_MANAGER, 0x30),
  abortPrepared: kind(XACT_MANAGER, 0x40),
  createFile: kind(STORAGE_MANAGER, 0x10),
  truncateFile: kind(STORAGE_MANAGER, 0x20),
  /** CREATE DATABASE or SET TABLESPACE by copying files, which WAL does not hold. */
  copyDatabase: kind(DATABASE_MANAGER, 0x00),
  createTablespace: kind(TABLESPACE_MANAGER, 0x00),
  relationMap: kind(7, 0x00),
  /** Tells a standby that a transaction holds a table exclusively. */
  standbyLock: kind(8, 0x00),
  multiInsert: kind(HEAP2_MANAGER, 0x50),
  insert: kind(HEAP_MANAGER, 0x00),
  delete: kind(HEAP_MANAGER, 0x10),
  update: kind(HEAP_MANAGER, 0x20),
  hotUpdate: kind(HEAP_MANAGER, 0x40),
  inPlace: kind(HEAP_MANAGER, 0x70),
} as const;

export function dropDatabaseKind(majorVersion: number): number {
  return kind(DATABASE_MANAGER, majorVersion >= 15 ? 0x20 : 0x10);
}

export function managerOf(record: Buffer): number {
  return record[17]!;
}

/** For some managers the top bit of the kind is a flag, which `hasKindFlag` reads. */
export function kindOf(record: Buffer): number {
  const manager = record[17]!;
  const hasFlag = manager === XACT_MANAGER || manager === HEAP_MANAGER || manager === HEAP2_MANAGER;
  return kind(manager, record[16]! & (hasFlag ? 0x70 : 0xf0));
}

/** A heap record begins a new page; a commit or an abort has more than its time. */
export function hasKindFlag(record: Buffer): boolean {
  return (record[16]! & 0x80) !== 0;
}

export function xidOf(record: Buffer): number {
  return record.readUInt32LE(4);
}

/** Transaction ids go round. */
export function xidPrecedes(a: number, b: number): boolean {
  return ((a - b) | 0) < 0;
}
