import { existsSync } from 'node:fs';

import { parseTarget } from '#catalog/target-fields';
import { drill, planDrill } from '#engine/drill/drill';
import { programsOfGeneration } from '#engine/generations/programs';

import { Invocation } from '../invocation.js';
import { describeDrill, describeRestore } from '../plan-layout.js';
import type { CommandCall } from '../call.js';
import { scratchDirectory } from '../scratch.js';
import { momentAskedFor, startingBackup, targetFieldsOf } from '../target.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, {
    decisive: 'target',
    waits: true,
  });
  const { options, terminal } = invocation;
  const target = parseTarget(targetFieldsOf(options), { needsOffset: false });
  await using op = await invocation.open({
    maxRate: call.options.maxRate,
    moment: momentAskedFor(target, options),
  });

  const debianBin = `/usr/lib/postgresql/${op.repository.cluster.majorVersion}/bin`;
  const { username = process.env.PGUSER, dbname } = options;
  const site = {
    pgdata: await scratchDirectory(options, terminal.log),
    pgBin: await programsOfGeneration(
      op.repository,
      options.pgBin ?? (existsSync(`${debianBin}/pg_ctl`) ? debianBin : undefined),
    ),
    login: { username, dbname },
    checks: (options.checkSql ?? []).map((sql) => ({ name: sql, sql })),
  };
  const goal = { target, backupId: await startingBackup(op, options) };

  if (options.check) {
    const plan = await planDrill(op, site, goal);
    for (const warning of plan.warnings) terminal.log('warning', warning);
    return terminal.result(plan, () => describeRestore(plan));
  }

  const result = await drill(op, site, goal);
  terminal.result(result, () => describeDrill(result));
}
