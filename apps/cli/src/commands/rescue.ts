import { resolve } from 'node:path';

import { parseTarget } from '#catalog/target-fields';
import { programsOfGeneration } from '#engine/generations/programs';
import { rescue } from '#engine/rescue/rescue';

import { describeRescue } from '../rescue-layout.js';
import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';
import { programsFor } from '../programs.js';
import { scratchDirectory } from '../scratch.js';
import { momentAskedFor, startingBackup, targetFieldsOf } from '../target.js';

export async function run(call: CommandCall): Promise<void> {
  const { dbname: database, table: tables = [], schema: schemas, into, output } = call.options;
  if (database === undefined) {
    throw usageError('rescue needs the database that had the tables', 'Name it with -d.');
  }
  if (tables.length === 0 && schemas === undefined) {
    throw usageError(
      'rescue needs a table',
      'Name each with --table, or a whole schema with --schema.',
    );
  }
  if ((into === undefined) === (output === undefined)) {
    throw usageError(
      'rescue needs one place for the tables',
      'Give --into SCHEMA for a new schema of the running database, or -o FILE.',
    );
  }

  const invocation = await Invocation.resolve(call.options, call.terminal, {
    decisive: 'target',
    waits: true,
  });
  const { options, terminal } = invocation;
  const target = parseTarget(targetFieldsOf(options), { needsOffset: false });
  if (target.point.kind === 'end') {
    terminal.log(
      'warning',
      'without a target, the tables are as they are at the end of WAL; --before XID goes back',
    );
  }
  await using op = await invocation.open({
    maxRate: call.options.maxRate,
    moment: momentAskedFor(target, options),
  });

  const scratch = await scratchDirectory(options, terminal.log);
  const { majorVersion } = op.repository.cluster;
  const result = await rescue(op, {
    database,
    tables,
    schemas,
    target,
    backupId: await startingBackup(op, options),
    to:
      into === undefined
        ? { file: resolve(output!) }
        : { schema: into, connection: await invocation.connection('sql') },
    scratch,
    pgBin: await programsFor(
      options.pgdata ?? scratch,
      await programsOfGeneration(op.repository, options.pgBin),
      majorVersion,
    ),
    livePgdata: options.pgdata,
    isDry: options.check,
  });
  terminal.result(result, () => describeRescue(result));
}
