import { PgmusterError } from '#common/errors';
import { HAS_SERVER } from '#common/installation';
import { shutdownSignal } from '#common/shutdown';

export async function run(): Promise<void> {
  if (!HAS_SERVER) {
    throw new PgmusterError(
      'INVALID_ARGUMENT',
      'the API is not in the package for database hosts',
      {
        hint: 'Install the package pgmuster-server, and run "pgmuster-server".',
      },
    );
  }
  const { runServer } = await import('#api/main');
  return runServer(process.env, shutdownSignal());
}
