import { join, resolve } from 'node:path';

import { CONTROL_FILE, readControlBytes } from '#postgres/cluster/control-file';
import { describeControlFile } from '#postgres/cluster/control-report';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';

/** pg_controldata's column. */
const LABEL_WIDTH = 38;

export async function run({ operands, options, terminal }: CommandCall): Promise<void> {
  const given = operands[0] ?? options.pgdata ?? process.env.PGDATA;
  if (!given) {
    throw usageError(
      'controldata needs a data directory',
      'Give it as an argument, with -D, or in PGDATA.',
    );
  }

  const pgdata = resolve(given);
  const fields = describeControlFile(await readControlBytes(pgdata), join(pgdata, CONTROL_FILE));
  const lines = Object.entries(fields).map(
    ([label, value]) => `${label}:`.padEnd(LABEL_WIDTH) + value,
  );
  terminal.result(fields, () => lines.join('\n'));
}
