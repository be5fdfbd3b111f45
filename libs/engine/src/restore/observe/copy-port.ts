import { PgmusterError } from '#common/errors';
import { freePort } from '#common/ports';
import { runningPostmaster } from '#postgres/server/postmaster';

/** Refuses a port on which a copy could not start. The server that the copy replaces may have it. */
export async function assertPortIsFree(pgdata: string, port: number): Promise<void> {
  if ((await freePort(port)) === port || (await runningPostmaster(pgdata))?.port === port) return;
  throw new PgmusterError('DESTINATION_REFUSED', `the copy cannot listen on port ${port}`, {
    facts: { pgdata, port },
    hint: 'Nothing was changed. Stop what listens there, or give the copy another port.',
  });
}
