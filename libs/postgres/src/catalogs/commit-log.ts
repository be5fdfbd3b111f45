import { PAGE_SIZE } from '../cluster/data-directory.js';
import { FROZEN_XID } from './heap-file.js';

/** Reads a file by its path in a data directory. Undefined if there is none. */
export type ReadFile = (path: string) => Promise<Buffer | undefined>;

const XIDS_PER_FILE = 32 * PAGE_SIZE * 4;
const COMMITTED = 1;

/** Whether pg_xact says that a transaction has committed. */
export async function hasCommitted(read: ReadFile, xid: number): Promise<boolean> {
  if (xid <= FROZEN_XID) return xid > 0;
  const name = Math.floor(xid / XIDS_PER_FILE)
    .toString(16)
    .toUpperCase()
    .padStart(4, '0');
  const states = (await read(`pg_xact/${name}`))?.[(xid % XIDS_PER_FILE) >> 2] ?? 0;
  return ((states >> (2 * (xid % 4))) & 3) === COMMITTED;
}
