import type { Operation } from '#engine/operation';
import { restoreDatabases } from '#engine/partial/only-databases';
import type { RestoreRequest } from '#engine/restore/restore-request';

import type { Invocation } from '../invocation.js';
import { describeRestore, describeServer } from '../plan-layout.js';

/** "restore --only-database". */
export async function run(
  op: Operation,
  request: RestoreRequest,
  { options, terminal }: Invocation,
): Promise<void> {
  const { onlyDatabase = [], check: isDry, start } = options;
  const result = await restoreDatabases(op, request, onlyDatabase, { isDry, start });
  const { databases, leftOut, server, pgdata, port } = result;

  terminal.result(result, () => (isDry || options.verbose ? describeRestore(result) : ''));
  terminal.log(
    'info',
    `databases: ${databases.join(', ')}; left out: ${leftOut.join(', ') || 'none'}`,
  );
  if (isDry) return;
  const where = port === undefined ? '' : `, which will listen on port ${port}`;
  terminal.log(
    'info',
    server ? describeServer(server) : `restore complete: start the server on "${pgdata}"${where}`,
  );
}
