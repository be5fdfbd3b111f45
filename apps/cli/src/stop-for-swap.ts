import { readFile } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';

import { PgmusterError, messageOf } from '#common/errors';
import { ifExists } from '#common/files';
import type { Operation } from '#engine/operation';
import type { RestorePlan } from '#engine/restore/decide/plan';
import { restore, type RestoreHooks } from '#engine/restore/restore';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { startOldCluster } from '#engine/restore/undo';
import { PATRONI_CONF_HEADER } from '#patroni/layout';
import { readControlFile, type ControlFile } from '#postgres/cluster/control-file';
import { readConfiguration } from '#postgres/conf/configuration';
import { stopServer } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

/** Patroni would take a stopped server for a failed one, and start it again or promote another. */
export async function assertNotUnderPatroni(
  pgdata: string,
  pgconfPath: string | undefined,
): Promise<void> {
  const { mainFile } = await readConfiguration(pgdata, pgconfPath);
  if (!(await ifExists(readFile(mainFile, 'utf8')))?.startsWith(PATRONI_CONF_HEADER)) return;
  throw new PgmusterError(
    'SERVER_RUNNING',
    `Patroni runs the server on "${pgdata}", so --stop does not stop it`,
    {
      facts: { pgdata },
      hint: 'Nothing was changed. "pgmuster fleet restore" takes a whole Patroni cluster back. For this member alone, stop Patroni here first.',
    },
  );
}

/** Restores with --stop. If the restore fails once the server is down, the old cluster is started again. */
export async function restoreRunning(
  op: Operation,
  request: RestoreRequest,
  hooks: RestoreHooks,
): Promise<RestorePlan> {
  const { pgdata, pgBin, pgconfPath } = request;
  const running = await runningPostmaster(pgdata);
  if (running) await assertNotUnderPatroni(pgdata, pgconfPath);

  let stoppedAs: ControlFile | undefined;
  const stop = async (): Promise<void> => {
    op.log('info', 'stopping the server');
    await stopServer({ pgdata, pgBin }, 'fast', op.signal);
    stoppedAs = await readControlFile(pgdata);
  };

  try {
    return await restore(op, request, { ...hooks, stopServer: stop });
  } catch (error) {
    if (
      stoppedAs &&
      isDeepStrictEqual(stoppedAs, await readControlFile(pgdata).catch(() => undefined))
    ) {
      // The restore's own signal may be what has ended it.
      const options = { pgconfPath, port: running?.port, signal: new AbortController().signal };
      await startOldCluster({ pgdata, pgBin }, options).then(
        () =>
          op.log('notice', 'the old cluster is as it was, and its server has been started again'),
        (failure: unknown) =>
          op.log(
            'warning',
            `the old cluster is as it was; START ITS SERVER, which has failed here: ${messageOf(failure)}`,
          ),
      );
    }
    throw error;
  }
}
