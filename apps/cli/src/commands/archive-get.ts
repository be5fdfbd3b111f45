import { fetchWalFile } from '#engine/wal/archive-get';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../run.js';

export async function run(call: CommandCall): Promise<number> {
  const [name, path] = call.operands;
  if (name === undefined || path === undefined) {
    throw usageError('archive-get needs a WAL file name and a path');
  }

  const invocation = await Invocation.resolve(call.options, call.terminal);
  await using op = await invocation.open();

  return (await fetchWalFile(op, { name, path, expected: call.options.expect })) ? 0 : 1;
}
