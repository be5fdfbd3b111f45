import type { Log } from '#common/log';
import { COMMANDS, COMMAND_NAMES, type CommandName } from '#settings/commands';
import { ALL_OPTIONS, longName, takes, type NamedOption } from '#settings/lookup';
import type { Options } from '#settings/table';

import { usageError } from './arguments.js';

/**
 * Scripts pass one set of options to several commands, as pg_rman allows, so an option of another
 * command only gets a notice. It is refused where its user would believe in another outcome, and by
 * every fleet command.
 */
export function judgeStrayOptions(command: CommandName, options: Options, log: Log): void {
  const strays = ALL_OPTIONS.filter(
    (option) => options[option.name] !== undefined && !takes(command, option),
  )
    // --dry-run sets both.
    .filter(({ name }) => name !== 'check' || !options.dryRun);

  for (const option of strays) {
    const flag = `--${longName(option.name)}`;
    const hint = option.looksLike && COMMANDS[command].refuses?.[option.looksLike];
    if (hint) {
      throw usageError(`${command} does not take ${flag}, which is for ${ownersOf(option)}`, hint);
    }
    if (COMMANDS[command].group === 'fleet') throw usageError(`${command} does not take ${flag}`);
  }
  for (const option of strays) {
    log(
      'notice',
      `${command} ignores --${longName(option.name)}, which is for ${ownersOf(option)}`,
    );
  }
}

function ownersOf(option: NamedOption): string {
  const owners = COMMAND_NAMES.filter((command) => takes(command, option));
  const local = owners.filter((command) => !command.startsWith('fleet'));
  const named = local.length > 0 ? local : option.commands === 'fleet' ? ['fleet'] : owners;
  return named.length > 3 ? 'other commands' : named.join(', ').replace(/, ([^,]+)$/, ' and $1');
}
