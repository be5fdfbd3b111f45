import type { ArchiverStatus } from '#catalog/archiver-status';
import { summarize } from '#catalog/backup-summary';
import { isOnPath } from '#catalog/catalog';
import { recoverableUntilOf, type Vitals } from '#catalog/health/judge';
import type { StreamStatus } from '#catalog/stream-status';
import { MINUTE, SECOND } from '#common/units';
import { readArchiverState, type ArchiverState } from '#postgres/client/backup-protocol';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';
import { readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';

import { knownCoverage, summarizeTimelines } from '../history/coverage.js';
import type { Operation } from '../operation.js';
import { probeStream } from '../stream/slot.js';
import { assertAllReadable } from '../validate/validate.js';
import { archiverStatus } from '../wal/archiver-status.js';
import { Spool } from '../wal/spool.js';

/** An archiver that leaves a file waiting this long counts as failing, though it has reported nothing. */
const MAX_LAG = 15 * MINUTE;

type RepositoryVitals = Pick<Vitals, 'lastBackup' | 'timelines' | 'recoverableUntil' | 'corrupt'>;

/** Reads what the health rules ask of a repository. Writes nothing. */
export async function repositoryVitals(op: Operation): Promise<RepositoryVitals> {
  const coverage = await knownCoverage(op);
  const { catalog } = coverage;
  assertAllReadable(catalog);

  const living = coverage.timelines.find(({ isLiving }) => isLiving)?.history;
  const [last] = catalog.newestValidChain((tip) => !living || isOnPath(tip, living)) ?? [];
  const timelines = await summarizeTimelines(op, coverage);
  return {
    lastBackup: last ? summarize(last) : null,
    timelines,
    recoverableUntil: recoverableUntilOf(timelines),
    corrupt: catalog.backups.filter(({ status }) => status === 'CORRUPT').length,
  };
}

/** The archiver of the server on a data directory, if that runs. Where it cannot be asked, its files tell. */
export async function archiverVitals(
  op: Operation,
  pgdata: string,
  connection: ConnectionSettings,
  slot?: string,
): Promise<ArchiverStatus | null> {
  op.repository.assertCluster((await readControlFile(pgdata)).systemIdentifier, `"${pgdata}"`);
  const server = await runningPostmaster(pgdata);
  if (!server) return null;

  const ask = async (): Promise<
    ArchiverState & { isOff: boolean; stream: StreamStatus | null }
  > => {
    const variables = { PGCONNECT_TIMEOUT: '5' };
    await using session = await Session.open(
      { ...connection, localPort: server.port, variables },
      op,
    );
    const { mode } = await session.one<{ mode: string }>(
      `SELECT current_setting('archive_mode') AS mode`,
    );
    return {
      ...(await readArchiverState(session)),
      isOff: mode === 'off',
      stream: await probeStream(session, slot),
    };
  };
  const state = await ask().catch(() => undefined);
  const status = { ...(await archiverStatus(pgdata, state)), stream: state?.stream ?? null };
  if (state?.isOff) return { ...status, failing: true, error: 'archive_mode is off' };
  if (status.failing || status.backlog === 0) return status;

  const error = (await new Spool(pgdata).lastError()) ?? null;
  return { ...status, error, failing: error !== null || status.lagSeconds * SECOND > MAX_LAG };
}
