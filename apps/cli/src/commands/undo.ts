import { explain } from '#common/errors';
import { shutdownSignal } from '#common/shutdown';
import { planUndo, startOldCluster, undoRestore } from '#engine/restore/undo';
import { required } from '#settings/engine-settings';
import { readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import { longName, withEnvironment } from '#settings/lookup';

import { usageError } from '../arguments.js';
import { Invocation } from '../invocation.js';
import { describeUndo } from '../plan-layout.js';
import { programsFor } from '../programs.js';
import type { CommandCall } from '../call.js';

/** Whoever gives one of these believes in another outcome than the old cluster as it was. */
const OF_A_RESTORE =
  /^(recoveryTarget.*|fromBackup|tablespaceMapping|delta|discardOld|copy|standby|until)$/;

export async function run({ options: given, terminal }: CommandCall): Promise<void> {
  const stray = Object.keys(given).find((name) => OF_A_RESTORE.test(name));
  if (stray) {
    throw usageError(
      `--undo does not go with --${longName(stray)}`,
      'An undo puts the old cluster back as it was. Undo first, and then restore.',
    );
  }

  // The repository may be what has failed.
  let problem = '';
  const note = (error: unknown): undefined => void (problem = explain(error).message);
  const invocation = await Invocation.resolve(given, terminal).catch(note);
  const pgdata = required(invocation?.options ?? withEnvironment(given, process.env), 'pgdata');

  await using op = await invocation?.open().catch(note);
  if (given.check) {
    const plan = await planUndo(pgdata, op);
    for (const warning of plan.warnings) terminal.log('warning', warning);
    return terminal.result(plan, () => describeUndo(plan));
  }

  if (!op) {
    terminal.log('warning', `going on without the repository, so take a backup soon: ${problem}`);
  }
  const undone = await undoRestore(
    op ?? { log: terminal.log, signal: shutdownSignal() },
    pgdata,
    op,
  );
  terminal.result(undone, () => (given.verbose ? describeUndo(undone) : ''));
  // A restore that was cut off early has not moved the old cluster, whose server may run again.
  const needsStart = !given.start && !(await runningPostmaster(pgdata));
  terminal.log(
    'info',
    `the old cluster is back in "${pgdata}"${needsStart ? '; start the server' : ''}`,
  );
  if (!given.start) return;

  const pgBin = await programsFor(
    pgdata,
    given.pgBin,
    (await readControlFile(pgdata)).majorVersion,
  );
  const { pgconfPath } = invocation?.options ?? given;
  await startOldCluster({ pgdata, pgBin }, { pgconfPath, signal: shutdownSignal() });
  terminal.log('info', 'the server has started');
}
