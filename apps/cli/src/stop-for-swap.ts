import type { Operation } from '#engine/operation';
import type { RestorePlan } from '#engine/restore/decide/plan';
import { restore, type RestoreHooks } from '#engine/restore/restore';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { assertNotUnderPatroni, withServerStopped } from '#engine/restore/stopped-server';

/** Restores with --stop. If the restore fails once the server is down, the old cluster is started again. */
export async function restoreRunning(
  op: Operation,
  request: RestoreRequest,
  hooks: RestoreHooks,
): Promise<RestorePlan> {
  const { pgdata, pgBin, pgconfPath } = request;
  // Before the files are built, which may take hours.
  await assertNotUnderPatroni(pgdata, pgconfPath);
  return withServerStopped(
    op,
    () => Promise.resolve({ pgdata, pgBin }),
    pgconfPath,
    (stopServer) => restore(op, request, { ...hooks, stopServer }),
  );
}
