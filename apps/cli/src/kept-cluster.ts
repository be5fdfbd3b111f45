import { explain } from '#common/errors';
import type { Operation } from '#engine/operation';
import { required } from '#settings/engine-settings';
import { longName, withEnvironment } from '#settings/lookup';
import type { OptionName, Options } from '#settings/table';

import { usageError } from './arguments.js';
import type { CommandCall } from './call.js';
import { Invocation } from './invocation.js';

/** Whoever gives one of these believes that something is restored. */
const OF_A_RESTORE =
  /^(recoveryTarget.*|before|fromBackup|tablespaceMapping|delta|discardOld|copy|copyPort|standby|until)$/;

/** Refuses the options of a restore, and `others`, beside one that works on the kept cluster. */
export function assertAlone(
  given: Options,
  own: OptionName,
  others: readonly string[],
  hint: string,
): void {
  const stray = Object.keys(given).find((name) => OF_A_RESTORE.test(name) || others.includes(name));
  if (stray) throw usageError(`--${longName(own)} does not go with --${longName(stray)}`, hint);
}

export interface KeptPlace {
  readonly pgdata: string;
  readonly pgconfPath: string | undefined;
  /** Unset when the repository cannot be opened, for the reason in `problem`. The caller disposes of it. */
  readonly op: (Operation & AsyncDisposable) | undefined;
  readonly problem: string;
}

/** Finds the data directory, and opens the repository if it can: that may be what has failed. */
export async function openKept({ options: given, terminal }: CommandCall): Promise<KeptPlace> {
  let problem = '';
  const note = (error: unknown): undefined => void (problem = explain(error).message);
  const invocation = await Invocation.resolve(given, terminal).catch(note);
  const pgdata = required(invocation?.options ?? withEnvironment(given, process.env), 'pgdata');
  const op = await invocation?.open().catch(note);
  return { pgdata, pgconfPath: (invocation?.options ?? given).pgconfPath, op, problem };
}
