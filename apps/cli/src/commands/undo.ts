import { shutdownSignal } from '#common/shutdown';
import { withServerStopped } from '#engine/restore/stopped-server';
import { planUndo, startOldCluster, undoRestore } from '#engine/restore/undo';
import { readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { CommandCall } from '../call.js';
import { assertAlone, openKept } from '../kept-cluster.js';
import { describeUndo } from '../plan-layout.js';
import { programsFor } from '../programs.js';

export async function run(call: CommandCall): Promise<void> {
  const { options: given, terminal } = call;
  assertAlone(
    given,
    'undo',
    [],
    'An undo puts the old cluster back as it was. Undo first, and then restore.',
  );
  const { pgdata, pgconfPath, op, problem } = await openKept(call);
  await using _op = op;
  if (given.check) {
    const plan = await planUndo(pgdata, op);
    for (const warning of plan.warnings) terminal.log('warning', warning);
    return terminal.result(plan, () => describeUndo(plan));
  }

  if (!op) {
    terminal.log('warning', `going on without the repository, so take a backup soon: ${problem}`);
  }
  const programs = async (): Promise<string | undefined> =>
    programsFor(pgdata, given.pgBin, (await readControlFile(pgdata)).majorVersion);
  const port = given.stop ? (await runningPostmaster(pgdata))?.port : undefined;
  const surroundings = op ?? { log: terminal.log, signal: shutdownSignal() };
  const undone = await withServerStopped(
    surroundings,
    async () => ({ pgdata, pgBin: await programs() }),
    pgconfPath,
    (stop) => undoRestore(surroundings, pgdata, op, given.stop ? stop : undefined),
  );
  terminal.result(undone, () => (given.verbose ? describeUndo(undone) : ''));
  // A restore that was cut off early has not moved the old cluster, whose server may run again.
  const needsStart = !given.start && !(await runningPostmaster(pgdata));
  terminal.log(
    'info',
    `the old cluster is back in "${pgdata}"${needsStart ? '; start the server' : ''}`,
  );
  if (!given.start) return;

  await startOldCluster(
    { pgdata, pgBin: await programs() },
    { pgconfPath, port, signal: shutdownSignal() },
  );
  terminal.log('info', 'the server has started');
}
