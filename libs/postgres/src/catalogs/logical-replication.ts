/** A cluster's subscriptions and publications, read from its files as of their last checkpoint. */
import { PAGE_SIZE } from '../cluster/data-directory.js';
import { hasCommitted, type ReadFile } from './commit-log.js';
import { HeapFile } from './heap-file.js';
import { nameOf, parseRelationMap } from './system-rows.js';

const PG_SUBSCRIPTION = 6100;

/** The file that each database's pg_publication has until a VACUUM FULL. */
export const PUBLICATIONS_FILENODE = 6104;

export async function subscriptionsIn(read: ReadFile, majorVersion: number): Promise<string[]> {
  const map = parseRelationMap((await read('global/pg_filenode.map')) ?? Buffer.alloc(0));
  const rows = await liveRows(read, `global/${map.get(PG_SUBSCRIPTION) ?? PG_SUBSCRIPTION}`);
  // The name follows the database's OID, and from PostgreSQL 15 on an LSN too.
  return rows.map((row) => nameOf(row.subarray(majorVersion >= 15 ? 12 : 4)).toString());
}

/** `path` is that of one database's pg_publication. */
export async function publicationsIn(read: ReadFile, path: string): Promise<string[]> {
  return (await liveRows(read, path)).map((row) => nameOf(row).toString());
}

async function liveRows(read: ReadFile, path: string): Promise<Buffer[]> {
  const bytes = (await read(path)) ?? Buffer.alloc(0);
  const heap = new HeapFile();
  for (let at = 0; at + PAGE_SIZE <= bytes.length; at += PAGE_SIZE) {
    heap.setPage(at / PAGE_SIZE, bytes.subarray(at, at + PAGE_SIZE));
  }

  const rows: Buffer[] = [];
  for (const { xmin, xmax, data } of heap.all()) {
    if ((await hasCommitted(read, xmin)) && !(await hasCommitted(read, xmax))) rows.push(data);
  }
  return rows;
}
