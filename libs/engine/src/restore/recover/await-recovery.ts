import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import type { LandingSummary } from '#catalog/restore-summary';
import { PgmusterError, hasCode, messageOf } from '#common/errors';
import { handOverTo, ifExists, resolveLinks } from '#common/files';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { readControlFile } from '#postgres/cluster/control-file';
import { logTail, startServer, stopServer, type ServerLocation } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';
import type { RecoveryAction } from '#postgres/wal/recovery-target';

import type { Surroundings } from '../../operation.js';
import { RESTORE_LOG, RESTORE_MARKER } from '../../own-files.js';
import { readMarker, writeMarker } from '../../restore-marker.js';
import { readKeptState } from '../observe/kept-state.js';
import type { RestoreRequest } from '../restore-request.js';
import { tidyUp } from '../swap/tidy-up.js';
import { askServer, type ServerReport } from './ask-server.js';
import { judgeLanding } from './judge-landing.js';

export interface RecoveryOutcome {
  readonly state: 'promoted' | 'paused' | 'shut down' | 'standby';
  readonly port: number | undefined;
  readonly logFile: string;
  /** Unset for a standby, whose recovery does not end. */
  readonly landing?: LandingSummary;
}

export interface StartRequest {
  readonly server: ServerLocation;
  /** Its port, if set, is the one to start on. */
  readonly connection: ConnectionSettings;
  /** What the server does when its recovery ends; a standby's does not. */
  readonly action: RecoveryAction | 'follow';
}

export function actionOf({ target, standby, pause }: RestoreRequest): StartRequest['action'] {
  if (pause) return 'pause';
  if (target.point.kind !== 'end') return target.action ?? 'pause';
  return standby ? 'follow' : 'promote';
}

/**
 * Starts a restored cluster, unless it runs already, waits for its recovery to end, and checks that
 * it has ended where the plan did.
 */
export async function startAndRecover(
  surroundings: Surroundings,
  request: StartRequest,
): Promise<RecoveryOutcome> {
  const { log } = surroundings;
  const pgdata = await resolveLinks(request.server.pgdata);
  const wayBack = (await readKeptState(pgdata))
    ? ' "pgmuster restore --undo" puts the old cluster back.'
    : '';

  const marker = await readMarker(pgdata);
  if (!marker?.landing) {
    throw new PgmusterError(
      'CORRUPT_DATA',
      `"${join(pgdata, RESTORE_MARKER)}" is missing or damaged, so the landing cannot be checked`,
      {
        facts: { pgdata },
        hint: `Restore again; if a server runs there, stop it first.${wayBack}`,
      },
    );
  }

  const { report, ...outcome } = await awaitRecovery(surroundings, request)
    .catch((error: unknown) => {
      if (!hasCode(error, 'RECOVERY_FAILED', 'SERVER_CONTROL_FAILED')) throw error;
      throw error.amended({ hint: error.hint + wayBack });
    })
    .finally(() => tidyUp(pgdata, log));
  if (outcome.state === 'standby') return outcome;

  const { landing, difference } = await judgeLanding(pgdata, marker.landing, outcome.state, report);
  if (difference === undefined) {
    log(
      'info',
      `the recovery ended as planned: on timeline ${landing.timeline}, at ${landing.lsn}`,
    );
    return { ...outcome, landing };
  }

  await writeMarker(pgdata, { ...marker, failed: true }, handOverTo(await stat(pgdata)));
  // Clients would read the wrong rows, and write on top of them.
  const stopped = await stopServer(request.server).then(
    () => 'The server has been stopped.',
    (error: unknown) => `STOP THE SERVER: that has failed here (${messageOf(error)}).`,
  );
  throw new PgmusterError(
    'WRONG_LANDING',
    `the recovery did not end where the plan did: ${difference}`,
    {
      facts: { pgdata, ...landing },
      hint: `${stopped} Something changed its recovery settings or its WAL; "${outcome.logFile}" or its own log says what it was told. Mend that, and restore again.${wayBack}`,
    },
  );
}

async function awaitRecovery(
  surroundings: Surroundings,
  request: StartRequest,
): Promise<RecoveryOutcome & { report?: ServerReport }> {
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
      pid: 0,
      port: undefined,
      startedAt: 0,
      hosts: [],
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
      const answer = await askServer(surroundings, connection, postmaster).catch(
        (error: unknown) => {
          // The restored cluster may not know today's password. Only a pause cannot be seen without it.
          if (!hasCode(error, 'CONNECTION_FAILED')) return 'busy' as const;
          if (action === 'pause' && recovering) throw error;
          return undefined;
        },
      );
      const report = answer === 'busy' ? undefined : answer;

      // The control file says "in production" a moment before the server takes writes.
      const isOpen = answer === undefined || report?.mode === 'open';
      if (state === 'in production' && !recovering && isOpen) {
        return { state: 'promoted', port, logFile, report };
      }
      if (report?.mode === 'paused') return { state: 'paused', port, logFile, report };
    }
    await sleep(pause, undefined, { signal });
  }
}
