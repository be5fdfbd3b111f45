import type { PgmusterError } from '#common/errors';
import { offerBeside, type ArchivingChoice, type ArchivingPlan } from '#engine/wal/archiving-plan';
import type { Options } from '#settings/table';

import { usageError } from './arguments.js';

/** What --beside and --take-over ask for. */
export function archivingChoiceOf(options: Options): ArchivingChoice | undefined {
  const { beside, takeOver } = options;
  if ((takeOver || beside === 'command') && (options.remote || options.afterPgUpgrade)) {
    throw usageError(
      `${options.remote ? '--remote' : '--after-pg-upgrade'} leaves archive_command as it is`,
      `Leave ${takeOver ? '--take-over' : '--beside'} out. On the cluster's host, "pgmuster init --check" takes it.`,
    );
  }
  if (takeOver && beside !== undefined) {
    throw usageError('--beside keeps the other archiver, and --take-over ends it', 'Give one.');
  }
  return takeOver ? 'take over' : beside;
}

export function choiceNeeded(
  pgdata: string,
  plan: ArchivingPlan & { action: 'ask' },
  command: string,
): PgmusterError {
  return usageError(
    `${plan.other} archives the WAL of "${pgdata}", and nothing was changed`,
    offerBeside(plan, command),
  );
}
