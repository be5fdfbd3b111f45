import { PgmusterError } from '#common/errors';
import { HAS_SERVER } from '#common/installation';
import { shutdownSignal } from '#common/shutdown';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';

export async function run({ options: { recover, check } }: CommandCall): Promise<void> {
  if (!HAS_SERVER) {
    throw new PgmusterError(
      'INVALID_ARGUMENT',
      'the API is not in the package for database hosts',
      {
        hint: 'Install the package pgmuster-server, and run "pgmuster-server".',
      },
    );
  }
  if (check && !recover) {
    throw usageError('server has a dry run only with --recover', 'Add --recover.');
  }
  const { checkRecovery, runServer } = await import('#api/main');
  return check ? checkRecovery(process.env) : runServer(process.env, shutdownSignal(), { recover });
}
