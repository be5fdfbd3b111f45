import { join } from 'node:path';

import type { RestoreSummary } from '#catalog/restore-summary';
import { resolveLinks } from '#common/files';
import { quoteName } from '#postgres/catalogs/identifiers';
import type { Session } from '#postgres/client/session';
import { startServer, stopServer } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { Operation } from '../operation.js';
import { RESTORE_LOG } from '../own-files.js';
import { summarizePlan } from '../restore/decide/plan-summary.js';
import type { RecoveryOutcome } from '../restore/recover/await-recovery.js';
import type { RestoreRequest } from '../restore/restore-request.js';
import { endPrepared } from './end-prepared.js';
import { removeFilteredWal } from './filtered-wal.js';
import { recoverPrivately } from './private-server.js';
import { databaseAt, emptyDirectory, restorePart, type AtTarget } from './restore-part.js';
import { withTemplates, type Selection } from './selection.js';

/** Every cluster needs them, and tools expect them. */
const STANDARD = ['template0', 'template1', 'postgres'];

export interface DatabasesResult extends RestoreSummary {
  readonly databases: string[];
  readonly leftOut: string[];
  readonly server?: RecoveryOutcome;
}

/**
 * Restores some databases into an empty directory. Only a server can drop the others, so this runs
 * the recovery too, out of anyone's reach. It leaves the cluster stopped unless asked to `start` it.
 */
export async function restoreDatabases(
  op: Operation,
  given: RestoreRequest,
  names: readonly string[],
  { isDry, start }: { isDry?: boolean; start?: boolean },
): Promise<DatabasesResult> {
  const pgdata = await resolveLinks(given.pgdata);
  const target = { ...given.target, action: 'promote' } as const;
  const request = {
    ...given,
    target,
    pgconfPath: undefined,
    copyPort: given.copyPort ?? 0,
    part: {},
  };
  const part = await restorePart(op, { request, isDry, choose: async (at) => choose(at, names) });
  const { databases, leftOut } = part.choice;
  const result = { ...summarizePlan(part.plan), bytes: part.bytes, databases, leftOut };
  if (isDry) return result;

  const server = { pgdata, pgBin: request.pgBin };
  let landing: RecoveryOutcome['landing'];
  try {
    await using recovered = await recoverPrivately(op, part, names[0]!, {});
    landing = recovered.landing;
    await endPrepared(op, recovered, { pgdata, enter: names[0]!, leftOut });
    {
      await using session = await recovered.enter(names[0]!);
      for (const name of leftOut) await drop(session, name);
    }
    await stopServer(server);
    await removeFilteredWal(pgdata);
  } catch (error) {
    await stopServer(server, 'immediate');
    await emptyDirectory(pgdata);
    throw error;
  }
  if (!start) return result;

  const logFile = join(pgdata, RESTORE_LOG);
  await startServer(server, { logFile, signal: op.signal });
  const port = (await runningPostmaster(pgdata))?.port;
  return { ...result, server: { state: 'promoted', port, logFile, landing } };
}

function choose(
  at: AtTarget,
  names: readonly string[],
): { selection: Selection; databases: string[]; leftOut: string[] } {
  const databases = [...new Set([...names, ...STANDARD.filter((name) => at.databases.has(name))])];
  const oids = databases.map((name) => databaseAt(at, name));
  return {
    selection: { databases: withTemplates(oids, at.replica.templates) },
    databases,
    leftOut: [...at.databases.keys()].filter((name) => !databases.includes(name)),
  };
}

/** DROP DATABASE refuses a template, and a database with subscriptions. */
async function drop(session: Session, name: string): Promise<void> {
  await session.query(
    'DELETE FROM pg_subscription WHERE subdbid = (SELECT oid FROM pg_database WHERE datname = $1)',
    [name],
  );
  await session.query('UPDATE pg_database SET datistemplate = false WHERE datname = $1', [name]);
  await session.query(`DROP DATABASE ${quoteName(name)}`);
}
