import { hasContent, holdsData } from '#catalog/backup-record';
import { parseTarget } from '#catalog/target-fields';
import { PgmusterError, explain } from '#common/errors';
import { planRestore } from '#engine/restore/plan';
import { summarizePlan } from '#engine/restore/plan-summary';
import { restore } from '#engine/restore/restore';
import { required, restoreSettingsOf } from '#pg-rman/engine-settings';

import { Invocation } from '../invocation.js';
import { describeRestore } from '../plan-layout.js';
import type { CommandCall } from '../run.js';
import { startingBackup, targetFieldsOf } from '../target.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  const pgdata = await destinationOf(invocation);
  const target = parseTarget(targetFieldsOf(options), { needsOffset: false });
  // A limit that was set for the nightly backup must not slow a restore down unasked.
  await using op = await invocation.open({ maxRate: call.options.maxRate });

  const request = {
    pgdata,
    target,
    ...restoreSettingsOf(options, options.standby),
    delta: options.delta,
    trustDestination: options.trustDestination,
    tablespaceMappings: options.tablespaceMapping,
    backupId: await startingBackup(op, options),
  };

  if (options.check) {
    const plan = summarizePlan(await planRestore(op, request));
    for (const warning of plan.warnings) terminal.log('warning', warning);
    terminal.result(plan, () => describeRestore(plan));
    return;
  }

  const plan = summarizePlan(await restore(op, request));
  terminal.result(plan, () => (options.verbose ? describeRestore(plan) : ''));
  terminal.log(
    'info',
    `restore complete: start the server on "${pgdata}" to replay ${plan.wal.segments} WAL segment(s)`,
  );
  if (target.point.kind !== 'end' && (target.action ?? 'pause') === 'pause') {
    terminal.log(
      'notice',
      'it will pause, read-only, at the target; "SELECT pg_wal_replay_resume()" then opens it',
    );
  }
}

/** Whoever has only the repository may not know where the cluster lay. */
async function destinationOf(invocation: Invocation): Promise<string> {
  try {
    return required(invocation.options, 'pgdata');
  } catch (thrown) {
    const { code, message, facts, hint } = explain(thrown);
    const source = await newestSource(invocation).catch(() => undefined);
    if (source === undefined) throw thrown;
    throw new PgmusterError(code, message, {
      facts,
      hint: `${hint} The newest backup is of ${source}.`,
    });
  }
}

async function newestSource(invocation: Invocation): Promise<string | undefined> {
  await using op = await invocation.open();
  const { backups } = await op.repository.records.load();
  const source = backups.filter(hasContent).find(holdsData)?.content.source;
  const { majorVersion } = op.repository.cluster;
  return source && `PostgreSQL ${majorVersion} in "${source.pgdata}" on ${source.host}`;
}
