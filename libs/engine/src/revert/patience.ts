import { PgmusterError, explain } from '#common/errors';
import { sqlstateOf } from '#postgres/client/sqlstate';

import type { LiveDatabase } from './live-database.js';

const LOCK_NOT_AVAILABLE = '55P03';
/** A deadlock, a row that has moved to another partition, and a key that was taken a moment ago. */
const RACES = ['40P01', '40001', '23505', '23P01'];
const MAX_RACES = 3;

/**
 * Runs a transaction again while locks are in its way, until it has waited `lockTimeout` in all.
 * Each wait is shorter than the server's deadlock_timeout. So in a deadlock it is the revert that
 * gives way, and the application's transaction goes on.
 */
export async function patiently<T>(
  { session, deadlockTimeout }: LiveDatabase,
  lockTimeout: number,
  transaction: () => Promise<T>,
): Promise<T> {
  const wait = Math.max(1, Math.min(lockTimeout, Math.floor(deadlockTimeout / 2)));
  await session.set({ lock_timeout: `${wait}ms` });

  for (let waited = 0, races = 0; ;) {
    try {
      return await transaction();
    } catch (error) {
      const sqlstate = sqlstateOf(error) ?? '';
      if (RACES.includes(sqlstate) && ++races < MAX_RACES) continue;
      if (sqlstate !== LOCK_NOT_AVAILABLE) throw error;
      waited += wait;
      if (waited < lockTimeout) continue;

      const { table = 'the database' } = explain(error).facts;
      throw new PgmusterError(
        'REVERT_REFUSED',
        `another transaction holds a lock in ${table} that the revert needs`,
        {
          facts: { table, sqlstate, waitedMs: waited },
          hint: 'Nothing was written. End that transaction, which pg_stat_activity shows, or give a longer --lock-timeout.',
        },
      );
    }
  }
}
