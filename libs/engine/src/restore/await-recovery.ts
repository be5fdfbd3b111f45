import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError, hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import type { ConnectionSettings } from '#postgres/connection';
import { readControlFile } from '#postgres/control-file';
import { logTail, startServer, type ServerLocation } from '#postgres/pg-ctl';
import { runningPostmaster } from '#postgres/postmaster';
import type { RecoveryAction } from '#postgres/recovery-target';
import { Session } from '#postgres/session';

import type { Surroundings } from '../operation.js';
import { RESTORE_LOG } from './restore-marker.js';

export interface RecoveryOutcome {
  readonly state: 'promoted' | 'paused' | 'shut down' | 'standby';
  readonly port: number | undefined;
  readonly logFile: string;
}

interface StartRequest {
  readonly server: ServerLocation;
  /** Its port, if set, is the one to start on. */
  readonly connection: ConnectionSettings;
  /** What the server does when its recovery ends; a standby's does not. */
  readonly action: RecoveryAction | 'follow';
}

/** Starts a restored cluster, unless it runs already, and waits for its recovery to end. */
export async function startAndRecover(
  surroundings: Surroundings,
  request: StartRequest,
): Promise<RecoveryOutcome> {
  const { server, connection, action } = request;
  const { pgdata } = server;
  const { signal } = surroundings;
  const logFile = join(pgdata, RESTORE_LOG);

  if (!(await runningPostmaster(pgdata))) {
    // pg_ctl also fails when the server has shut down at its target, which is judged below.
    await startServer(server, { logFile, port: connection.port, signal }).catch(
      (error: unknown) => {
        const isExpected = action === 'shutdown' || server.startCommand === undefined;
        if (!isExpected || !hasCode(error, 'SERVER_CONTROL_FAILED')) throw error;
      },
    );
  }

  for (let pause = 20; ; pause = Math.min(pause * 1.5, 1000)) {
    const postmaster = await runningPostmaster(pgdata).catch(() => ({
      port: undefined,
      status: 'starting',
    }));
    const { state } = await readControlFile(pgdata);

    if (!postmaster) {
      if (action === 'shutdown' && state === 'shut down in recovery') {
        return { state: 'shut down', port: undefined, logFile };
      }
      throw new PgmusterError(
        'RECOVERY_FAILED',
        'the restored server stopped before it reached the target',
        {
          facts: { pgdata, log: await logTail(logFile) },
          hint: `The reason is in "${logFile}", or in the server's own log. Mend it and start the server again.`,
        },
      );
    }

    const { port, status } = postmaster;
    if (action === 'follow') {
      if (status === 'ready' || status === 'standby') return { state: 'standby', port, logFile };
    } else if (status === 'ready') {
      const recovering = await ifExists(stat(join(pgdata, 'recovery.signal')));
      const mode = await modeOf({ ...connection, port }, surroundings, action);
      if (state === 'in production' && !recovering && mode !== 'recovering') {
        return { state: 'promoted', port, logFile };
      }
      if (mode === 'paused') return { state: 'paused', port, logFile };
    }
    await sleep(pause, undefined, { signal });
  }
}

/** The control file says "in production" a moment before the server takes writes. */
async function modeOf(
  connection: ConnectionSettings,
  surroundings: Surroundings,
  action: RecoveryAction,
): Promise<'open' | 'paused' | 'recovering' | 'unknown'> {
  try {
    await using session = await Session.open(connection, surroundings);
    const { mode } = await session.one<{ mode: 'open' | 'paused' | 'recovering' }>(
      `SELECT CASE WHEN NOT pg_is_in_recovery() THEN 'open'
                   WHEN pg_is_wal_replay_paused() THEN 'paused' ELSE 'recovering' END AS mode`,
    );
    return mode;
  } catch (error) {
    // The restored cluster may not know today's password. Only a pause cannot be seen without it.
    if (action === 'pause' && hasCode(error, 'CONNECTION_FAILED')) throw error;
    return hasCode(error, 'CONNECTION_FAILED') ? 'unknown' : 'recovering';
  }
}
