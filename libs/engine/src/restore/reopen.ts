import { rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError } from '#common/errors';
import { handOverTo, replaceFile } from '#common/files';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { logTail, type ServerLocation } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';
import { timelineOfName } from '#postgres/wal/wal-name';

import { primaryTimeline } from '../journal/sightings.js';
import type { Operation } from '../operation.js';
import { RESTORE_LOG } from '../own-files.js';
import { startOldCluster } from './undo.js';

/**
 * Opens a cluster that an undo has put back as a primary that replicas can follow. Patroni's replicas
 * follow the highest timeline in the archive, which may be the one that was undone. The server then
 * recovers to the end of its own WAL, and so begins a timeline above that one.
 */
export async function reopenOnLatestTimeline(
  op: Operation,
  server: ServerLocation,
  pgconfPath: string | undefined,
): Promise<void> {
  const { pgdata } = server;
  const { repository, signal } = op;
  if (!(await runningPostmaster(pgdata))) {
    const own = currentTimeline(await readControlFile(pgdata));
    const later = (await repository.wal.historyNames()).filter(
      (name) => timelineOfName(name) > own,
    );
    const access = { owner: handOverTo(await stat(pgdata)) };
    for (const name of later) {
      const file = await repository.wal.read('archived', name);
      if (file) await replaceFile(join(pgdata, 'pg_wal', name), file.bytes, access);
    }
    await replaceFile(join(pgdata, 'recovery.signal'), '', access);
    await rm(join(pgdata, 'standby.signal'), { force: true });
    const settings = {
      ...server.settings,
      restore_command: 'false',
      recovery_target_timeline: 'current',
      recovery_min_apply_delay: '0',
    };
    await startOldCluster({ ...server, settings }, { pgconfPath, signal });
  }

  while ((await primaryTimeline(repository, pgdata)) === undefined) {
    if (!(await runningPostmaster(pgdata))) {
      const logFile = join(pgdata, RESTORE_LOG);
      throw new PgmusterError('RECOVERY_FAILED', 'the old server stopped before it had opened', {
        facts: { pgdata, log: await logTail(logFile) },
        hint: `The reason is in "${logFile}", or in the server's own log.`,
      });
    }
    await sleep(100, undefined, { signal });
  }
}
