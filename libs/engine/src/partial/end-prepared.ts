import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';

import type { Operation } from '../operation.js';
import type { PrivateServer } from './private-server.js';

interface Databases {
  readonly pgdata: string;
  /** A database that was restored, and so can be entered. */
  readonly enter: string;
  readonly leftOut: readonly string[];
}

/**
 * Ends the prepared transactions of the databases that are left out, which would stop their DROP.
 * ROLLBACK PREPARED works only from inside a database, and these have no catalogs to enter by. But a
 * server that has shut down has each in a file, and one whose file is gone has never committed.
 */
export async function endPrepared(
  { log }: Operation,
  server: PrivateServer,
  { pgdata, enter, leftOut }: Databases,
): Promise<void> {
  let prepared: Array<{ xid: string }>;
  {
    await using session = await server.enter(enter);
    prepared = await session.query<{ xid: string }>(
      'SELECT transaction::text AS xid FROM pg_prepared_xacts WHERE database = ANY ($1)',
      [leftOut],
    );
  }
  if (prepared.length === 0) return;

  const folder = join(pgdata, 'pg_twophase');
  const xids = new Set(prepared.map(({ xid }) => Number(xid)));
  await server.whileStopped(async () => {
    for (const name of await readdir(folder)) {
      // From PostgreSQL 17 on, the name has the id's epoch in front.
      if (xids.has(parseInt(name.slice(-8), 16))) await rm(join(folder, name));
    }
  });
  log('notice', `ended ${xids.size} prepared transaction(s) of the databases that are left out`);
}
