import { resolveRevert } from '#catalog/revert-fields';
import { revert } from '#engine/revert/revert';
import type { RevertResult } from '#engine/revert/revert-request';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';
import { programsFor } from '../programs.js';
import { confirmRevert } from '../question.js';
import { describePreview, describeRevert } from '../revert-layout.js';
import { scratchDirectory } from '../scratch.js';

export async function run(call: CommandCall): Promise<void> {
  const { dbname: database, xid: xids, table: tables, exceptTable, yes } = call.options;
  if (database === undefined) {
    throw usageError('revert needs the database to take changes back in', 'Name it with -d.');
  }
  const wanted = resolveRevert(
    { ...call.options, xids, tables, exceptTables: exceptTable },
    { needsOffset: false },
  );

  const invocation = await Invocation.resolve(call.options, call.terminal, {
    decisive: 'target',
    waits: true,
  });
  const { options, terminal } = invocation;
  await using op = await invocation.open({ maxRate: call.options.maxRate });

  const show = (result: RevertResult): void => terminal.aside(describePreview(result));
  const ask = (): Promise<void> => confirmRevert(`Write this to "${database}"?`, op.signal);

  const scratch = await scratchDirectory(options, terminal.log);
  const { majorVersion } = op.repository.cluster;
  const result = await revert(op, {
    ...wanted,
    database,
    connection: await invocation.connection('sql'),
    scratch,
    pgBin: await programsFor(options.pgdata ?? scratch, options.pgBin, majorVersion),
    livePgdata: options.pgdata,
    isDry: options.check,
    show,
    confirm: yes ? undefined : ask,
  });
  terminal.result(result.summary, () => describeRevert(result.summary));
}
