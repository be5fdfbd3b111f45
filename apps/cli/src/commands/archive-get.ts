import { fetchWalFile } from '#engine/wal/archive-get';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../run.js';

export async function run(call: CommandCall): Promise<number> {
  const [name, path] = call.operands;
  if (name === undefined || path === undefined)
    throw usageError('archive-get needs a WAL file name and a path');

  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { arclogPath, expect: expected } = invocation.options;
  await using op = await invocation.open();

  return (await fetchWalFile(op.repository, { name, path, arclogPath, expected })) ? 0 : 1;
}
