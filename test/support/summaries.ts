import { readdirSync } from 'node:fs';
import { join } from 'node:path';

import type { Site } from './site.js';

export const SUMMARIZING = { summarize_wal: 'on' };

/** The paths of the server's summaries, oldest first, once they cover everything so far. */
export async function summariesOf({ cluster }: Site) {
  const redo = await cluster.value([
    'SELECT txid_current()',
    'CHECKPOINT',
    'SELECT redo_lsn FROM pg_control_checkpoint()',
  ]);
  await cluster.waitUntil(`(SELECT max(end_lsn) >= '${redo}' FROM pg_available_wal_summaries())`);

  const folder = join(cluster.pgdata, 'pg_wal', 'summaries');
  return readdirSync(folder)
    .filter((name) => name.endsWith('.summary'))
    .sort()
    .map((name) => join(folder, name));
}
