import type { RestoreSummary } from '#catalog/restore-summary';
import { parseTarget } from '#catalog/target-fields';
import { PgmusterError } from '#common/errors';
import { formatSize } from '#common/units';
import type { Operation } from '#engine/operation';
import { planRestore } from '#engine/restore/plan';
import { summarizePlan } from '#engine/restore/plan-summary';
import { restore } from '#engine/restore/restore';
import { required, restoreSettingsOf } from '#pg-rman/engine-settings';
import type { RecoveryTarget } from '#postgres/recovery-target';

import { Invocation } from '../invocation.js';
import type { Options } from '../options.js';
import type { CommandCall } from '../run.js';
import { parseSelection } from '../selection.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal);
  const { options, terminal } = invocation;
  const pgdata = required(options, 'pgdata');
  const target = targetOf(options);
  // A limit that was set for the nightly backup must not slow a restore down unasked.
  await using op = await invocation.open({ maxRate: call.options.maxRate });

  const request = {
    pgdata,
    target,
    ...restoreSettingsOf(options, options.standby),
    delta: options.delta,
    trustDestination: options.trustDestination,
    tablespaceMappings: options.tablespaceMapping,
    backupId:
      options.fromBackup === undefined ? undefined : await findBackup(op, options.fromBackup),
  };

  if (options.check) {
    const plan = summarizePlan(await planRestore(op, request));
    for (const warning of plan.warnings) terminal.log('warning', warning);
    terminal.result(plan, () => describePlan(plan));
    return;
  }

  const plan = summarizePlan(await restore(op, request));
  terminal.result(plan, () => (options.verbose ? describePlan(plan) : ''));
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

function targetOf(options: Options): RecoveryTarget {
  const fields = {
    time: options.recoveryTargetTime,
    xid: options.recoveryTargetXid,
    lsn: options.recoveryTargetLsn,
    name: options.recoveryTargetName,
    immediate: options.recoveryTarget === 'immediate',
    inclusive: options.recoveryTargetInclusive,
    timeline: options.recoveryTargetTimeline,
    action: options.recoveryTargetAction,
  };
  return parseTarget(fields, { needsOffset: false });
}

async function findBackup(op: Operation, name: string): Promise<string> {
  const { backups } = await op.repository.records.load();
  const matches = backups.filter(parseSelection([name])!.includes);
  if (matches.length === 1) return matches[0]!.id;

  throw new PgmusterError('NO_USABLE_BACKUP', `"${name}" names ${matches.length} backups`, {
    facts: { value: name },
    hint: 'Give the start time of one backup to the second, as "pgmuster show" prints it.',
  });
}

function describePlan(plan: RestoreSummary): string {
  const { wal } = plan;
  const lines = [
    ['destination', `${plan.pgdata}${plan.overwrites ? ' (replaces the cluster there)' : ''}`],
    ['target', `${plan.target}, on timeline ${plan.timeline}`],
    ...plan.chain.map(({ id, mode }) => ['backup', `${id} (${mode})`]),
    ...plan.tablespaces.map(({ location }) => ['tablespace', location]),
    ['settings', plan.configFile],
    ['data', formatSize(plan.bytes)],
    ['WAL', `${wal.first} to ${wal.last}, stopping at ${wal.stopLsn}`],
    ['last commit', wal.lastCommit ?? 'before the backup'],
  ];
  return lines.map(([label, text]) => `${label}:`.padEnd(14) + text).join('\n');
}
