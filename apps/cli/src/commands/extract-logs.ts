import { resolve } from 'node:path';

import { extractServerLogs } from '#engine/logs/extract-logs';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';
import { parseSelection } from '../selection.js';

export async function run(call: CommandCall): Promise<void> {
  const [directory, ...date] = call.operands;
  if (directory === undefined) throw usageError('extract-logs needs a directory to write into');
  if (call.options.check) {
    throw usageError(
      'extract-logs has no dry run',
      'It writes only into a new or empty directory.',
    );
  }

  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const backup = parseSelection(date)?.includes;
  await using op = await invocation.open({ moment: { backup } });

  const names = await extractServerLogs(op, backup ?? (() => true), resolve(directory));
  if (names.length === 0) {
    call.terminal.log('notice', 'those backups hold no server logs; "backup -s" stores them');
  }
  call.terminal.result(names, () => names.join('\n'));
}
