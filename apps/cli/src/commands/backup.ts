import { nameOf } from '#catalog/backup-record';
import { summarize, summarizeDecision } from '#catalog/backup-summary';
import { hasCode } from '#common/errors';
import { preflightBackup, takeBackup } from '#engine/backup/backup';
import type { AnyBackupSettings } from '#engine/backup/backup-settings';
import type { BackupIntent } from '#engine/backup/preflight';
import { applyKeepLimits, type KeepResult } from '#engine/retention/keep-limits';
import {
  backupSettingsOf,
  keepLimitsOf,
  remoteBackupSettingsOf,
  requireWalRoute,
  required,
} from '#settings/engine-settings';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';
import { backupIni } from '../show-layout.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const { options, terminal } = invocation;
  const limits = keepLimitsOf(options);
  const mode = required(options, 'backupMode');
  await requireWalRoute(options);
  const settings = await (options.remote ? remoteBackupSettingsOf : backupSettingsOf)(
    options,
    await invocation.connection(),
    invocation.patience,
  );
  await using op = await invocation.open();

  if (options.check) {
    const intent = await preflightBackup(op, settings, mode);
    const kept = await applyKeepLimits(op, { ...limits, dryRun: true });
    const plan = {
      ...intent,
      decisions: kept.decisions.map(summarizeDecision),
      pruned: kept.pruned,
    };
    terminal.result(plan, () => describePlan(settings, intent, kept));
    return;
  }

  const backup = await takeBackup(op, settings, { mode });
  terminal.result(summarize(backup), () => (options.verbose ? backupIni(backup) : ''));

  await applyKeepLimits(op, limits).catch((error: unknown) => {
    if (!hasCode(error, 'LOCKED')) throw error;
    op.log('warning', `retention is left to the next backup: ${error.message}`);
  });
  terminal.log('info', 'run "pgmuster validate" now: only a validated backup is built on');
}

const NO_FILES = { pgdata: undefined, snapshotScript: undefined, withServerLogs: false };

function describePlan(
  settings: AnyBackupSettings,
  { mode, parentId }: BackupIntent,
  { decisions, pruned }: KeepResult,
): string {
  const { excluded = [] } = settings;
  const { pgdata, snapshotScript, withServerLogs } = settings.remote ? NO_FILES : settings;
  const copies = mode !== 'archive';

  return [
    `would take a backup of ${pgdata === undefined ? 'the remote server' : `"${pgdata}"`} in ${mode} mode${parentId === null ? '' : `, building on ${parentId}`}`,
    ...(copies && snapshotScript !== undefined ? [`would call "${snapshotScript}"`] : []),
    ...(copies ? excluded.map((path) => `would leave out "${path}"`) : []),
    ...(withServerLogs ? ['would store the server logs'] : []),
    ...decisions
      .filter(({ keep }) => !keep)
      .map(({ backup, reason }) => `would delete ${nameOf(backup)}: ${reason}`),
    ...pruned.map((path) => `would prune "${path}"`),
  ].join('\n');
}
