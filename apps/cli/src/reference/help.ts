import { COMMANDS, COMMAND_NAMES, type CommandName } from '#settings/commands';
import { ALL_OPTIONS, longName, optionsOf, type NamedOption } from '#settings/lookup';

const WIDTH = 80;
const GROUPS = ['Back up', 'Restore', 'Look', 'Keep and delete', 'Run a fleet'] as const;

export const TAGLINE =
  'pgmuster backs PostgreSQL clusters up and restores them to any point in time.';

export const COMMON_OPTIONS = ALL_OPTIONS.filter(({ commands }) => commands === 'all');

/** A command's options but those that every command has. */
export function ownOptions(command: CommandName): NamedOption[] {
  return optionsOf(command).filter(({ commands }) => commands !== 'all');
}

export function commandsIn(group: string): CommandName[] {
  return COMMAND_NAMES.filter((name) => COMMANDS[name].group === group);
}

export function usageOf(command: CommandName): string {
  return ['pgmuster', command, COMMANDS[command].operands].filter(Boolean).join(' ');
}

export function exampleOf(command: CommandName): string {
  return `pgmuster ${command} ${COMMANDS[command].example}`.trim();
}

/** Such as "-B, --backup-path=PATH". */
export function spellingOf({ name, short, shown }: NamedOption): string {
  return `${short ? `-${short}, ` : ''}--${longName(name)}${shown ? `=${shown}` : ''}`;
}

export function helpOf({ help, helpFor, repeatable }: NamedOption, command?: CommandName): string {
  return ((command && helpFor?.[command]) ?? help) + (repeatable ? ' (repeatable)' : '');
}

export function sentence(text: string): string {
  return `${text[0]!.toUpperCase()}${text.slice(1)}.`;
}

/** Fits a terminal of 24 lines. */
export function overview(): string {
  const listed = GROUPS.flatMap(commandsIn).map((name) =>
    row(`  ${name}`, COMMANDS[name].summary, 12),
  );
  const lines = [
    TAGLINE,
    'Usage: pgmuster COMMAND [OPTIONS]; with --help, its options and an example.',
    ...listed,
    row('More:', commandsIn('More').join(', '), 6),
  ];
  return `${lines.join('\n')}\n`;
}

export function commandHelp(command: CommandName): string {
  const { summary, page } = COMMANDS[command];
  const verbs = command === 'fleet' ? commandsIn('fleet') : [];
  const options = ownOptions(command).map((option) =>
    row(`  ${option.short ? '' : '    '}${spellingOf(option)}`, helpOf(option, command), 32),
  );

  const sections = [
    [`Usage: ${usageOf(command)} [OPTIONS]`],
    [row('', sentence(summary), 0)],
    ['Example:', `  ${exampleOf(command)}`],
    verbs.length > 0 && [
      'Commands:',
      ...verbs.map((name) => row(`  ${name.slice('fleet '.length)}`, COMMANDS[name].summary, 14)),
    ],
    options.length > 0 && ['Options:', ...options],
    [
      row(
        'Every command also takes',
        COMMON_OPTIONS.map(({ name }) => `--${longName(name)}`).join(', '),
        25,
      ),
    ],
    [`The manual is in the package's docs folder: see ${page}.md.`],
  ];
  return `${sections
    .filter((lines) => lines !== false)
    .map((lines) => lines.join('\n'))
    .join('\n\n')}\n`;
}

/** A label, and a text that begins at `column` and wraps there. A long label gets a line of its own. */
function row(label: string, text: string, column: number): string {
  const wrapped = text.match(new RegExp(`\\S.{0,${WIDTH - column - 1}}(?=\\s|$)`, 'g'))!;
  const indent = `\n${' '.repeat(column)}`;
  return (
    (label.length < column || label === '' ? label.padEnd(column) : label + indent) +
    wrapped.join(indent)
  );
}
