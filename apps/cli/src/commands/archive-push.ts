import { explain } from '#common/errors';
import { pushWalFile } from '#engine/wal/archive-push';
import { Spool } from '#engine/wal/spool';

import { usageError } from '../arguments.js';
import { Invocation, WAL_KEYS, commandLine } from '../invocation.js';
import type { CommandCall } from '../call.js';

export async function run(call: CommandCall): Promise<void> {
  const [path] = call.operands;
  if (path === undefined) throw usageError('archive-push needs the path of a WAL file');
  if (call.options.check) {
    throw usageError('archive-push has no dry run', 'Exit code 0 lets the server remove the file.');
  }

  const noteError = (message?: string): Promise<void> | undefined =>
    Spool.beside(path)
      ?.setLastError(message)
      .catch(() => {});
  try {
    const invocation = await Invocation.resolve(call.options, call.terminal, { only: WAL_KEYS });
    await using op = await invocation.open({ pgdata: Spool.beside(path)?.pgdata });
    await pushWalFile(op, {
      path,
      compress: invocation.options.compressData ?? true,
      call: commandLine(),
    });
    await noteError(undefined);
  } catch (error) {
    await noteError(explain(error).message);
    throw error;
  }
}
