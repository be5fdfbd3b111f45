import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';

import { COMMANDS, type CommandName } from './commands.js';
import {
  OPTIONS,
  type Option,
  type OptionName,
  type Options,
  type Settings,
  type VerbatimOptions,
} from './table.js';
import type { Wire } from './values.js';

export interface NamedOption extends Option {
  readonly name: OptionName;
}

export const ALL_OPTIONS: readonly NamedOption[] = Object.entries<Option>(OPTIONS).map(
  ([name, option]) => ({ ...option, name: name as OptionName }),
);

/** On the command line, without its dashes. */
export function longName(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

/** In pg_rman.ini. */
export function keyName(name: string): string {
  return longName(name).replaceAll('-', '_').toUpperCase();
}

export function variableName({ name, since }: NamedOption): string {
  return (since > 0 ? 'PGMUSTER_' : '') + keyName(name);
}

export function takes(command: CommandName, { name, commands, api }: NamedOption): boolean {
  if (commands === 'all') return true;
  if (commands === 'fleet') return command.startsWith('fleet');

  const { workflow } = COMMANDS[command];
  const isOfWorkflow =
    workflow !== undefined &&
    ((name === 'detach' && workflow !== 'events') || api?.workflows.includes(workflow) === true);
  return isOfWorkflow || commands.includes(command);
}

export function optionsOf(command: CommandName): NamedOption[] {
  return ALL_OPTIONS.filter((option) => takes(command, option));
}

export interface RequestField {
  readonly field: string;
  readonly option: NamedOption;
  /** Unset for a field whose form the API declares itself. */
  readonly wire: Wire | undefined;
}

/** The options that are fields at the top of a workflow's request. */
export function fieldsOf(workflow: string): RequestField[] {
  return ALL_OPTIONS.filter(({ api }) => api?.workflows.includes(workflow))
    .map((option) => ({ field: option.api!.field ?? option.name, option, wire: option.type.wire }))
    .filter(({ field }) => !field.includes('.'));
}

export function verbatimOptions<Command extends CommandName>(
  command: Command,
  values: Options,
): VerbatimOptions<Command> {
  const names = optionsOf(command)
    .filter(({ verbatim }) => verbatim)
    .map(({ name }) => name);
  return Object.fromEntries(names.map((name) => [name, values[name]])) as VerbatimOptions<Command>;
}

/** `where` names the option, variable or line that the text came from. */
export function parseSetting<T>({ type }: Option<T>, text: string, where: string): T {
  const parsed = type.parse(text);
  if (parsed !== undefined) return parsed;

  // An address may have been given with credentials in it.
  const shown = /^\w+:\/\//.test(text)
    ? text
        .replace(/\/\/.*@/s, '//…@')
        .replace(/\?.*/s, '?…')
        .slice(0, 200)
    : text.slice(0, 200);
  throw new PgmusterError('INVALID_ARGUMENT', `${where} must be ${type.expected}, not "${shown}"`, {
    facts: { setting: where },
    hint: `${didYouMean(text, type.choices ?? [])}docs/options.md describes each option.`,
  });
}

/** Reads the variables of those settings that nothing of higher rank has set. */
export function withEnvironment(settings: Settings, env: NodeJS.ProcessEnv): Settings {
  const result: Record<string, unknown> = { ...settings };

  for (const option of ALL_OPTIONS.filter(({ stored }) => stored)) {
    const variable = variableName(option);
    const text = env[variable];
    if (text && result[option.name] === undefined) {
      result[option.name] = parseSetting(option, text, variable);
    }
  }
  return result;
}
