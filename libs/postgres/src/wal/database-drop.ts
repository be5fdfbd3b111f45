import { itemsOf } from '../catalogs/heap-page.js';
import type { Lsn } from './lsn.js';
import { pageOf } from './page-image.js';
import { readBody, type WalRecord } from './record-body.js';
import { KINDS, dropDatabaseKind, kindOf, xidOf } from './record-kinds.js';

/** What pg_database.datconnlimit is set to when a DROP DATABASE begins. */
const INVALID_DATABASE = -2;

/** A step of a DROP DATABASE that takes effect without its commit. */
export interface DropStep {
  readonly lsn: Lsn;
  readonly database: number;
  /** Set when it removes the files. Before that it marks the database invalid, in no transaction. */
  readonly xid?: number;
}

/** For a record of which `effectOf` says that it "drops". */
export function dropStepOf(record: WalRecord, majorVersion: number): DropStep | undefined {
  const { lsn, bytes } = record;
  const kind = kindOf(bytes);
  return readBody(record, majorVersion, ({ blocks: [block], data }) => {
    if (kind === dropDatabaseKind(majorVersion)) {
      return { lsn, database: data.readUInt32LE(0), xid: xidOf(bytes) };
    }
    if (kind !== KINDS.inPlace || !block) return undefined;

    const item = block.image && itemsOf(pageOf(block.image)).get(data.readUInt16LE(0));
    const row = item ? item.subarray(item[22]) : block.data;
    const limitAt = majorVersion >= 15 ? 80 : 208;
    const isMark = row.length >= limitAt + 4 && row.readInt32LE(limitAt) === INVALID_DATABASE;
    return isMark ? { lsn, database: row.readUInt32LE(0) } : undefined;
  });
}

/** Where the DROP DATABASE that is this transaction first took effect, if it is one. */
export function startOfDrop(steps: readonly DropStep[], xid: number): Lsn | undefined {
  const database = steps.find((step) => step.xid === xid)?.database;
  return steps.find((step) => step.database === database)?.lsn;
}
