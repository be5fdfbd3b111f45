import { COMMANDS, COMMAND_NAMES, type CommandName } from '#settings/commands';
import { variableName, type NamedOption } from '#settings/lookup';

import {
  COMMON_OPTIONS,
  TAGLINE,
  commandsIn,
  exampleOf,
  helpOf,
  ownOptions,
  sentence,
  spellingOf,
  usageOf,
} from './help.js';

/** Text for roff, in which a backslash, a hyphen, a quote and a leading dot mean something else. */
function escape(text: string): string {
  return `\\&${text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replaceAll("'", '\\(aq')}`;
}

function entry(term: string, text: string): string[] {
  return ['.TP', `\\fB${escape(term)}\\fR`, escape(text)];
}

function pageName(command: CommandName): string {
  return `pgmuster-${command.replace(' ', '-')}`;
}

function commandEntries(commands: readonly CommandName[]): string[] {
  return commands.flatMap((name) =>
    entry(`${pageName(name)}(1)`, sentence(COMMANDS[name].summary)),
  );
}

function optionEntries(options: readonly NamedOption[], command?: CommandName): string[] {
  return options.flatMap((option) => {
    const isSetting = option.stored && command !== undefined && COMMANDS[command].group !== 'fleet';
    return entry(
      spellingOf(option),
      sentence(helpOf(option, command)) +
        (isSetting ? ` Its variable is ${variableName(option)}.` : ''),
    );
  });
}

function page(
  name: string,
  summary: string,
  usage: string,
  sections: Record<string, string[]>,
): [string, string] {
  const lines = [
    `.TH ${name.toUpperCase()} 1 "" pgmuster "pgmuster manual"`,
    '.SH NAME',
    `${name} \\- ${summary.replaceAll('-', '\\-')}`,
    '.SH SYNOPSIS',
    escape(`${usage} [OPTIONS]`),
    ...Object.entries(sections).flatMap(([title, body]) =>
      body.length > 0 ? [`.SH "${title}"`, ...body] : [],
    ),
  ];
  return [`${name}.1`, `${lines.join('\n')}\n`];
}

/** Each page by its file's name. */
export function manPages(): Map<string, string> {
  return new Map([
    page('pgmuster', 'back PostgreSQL clusters up, and restore them', 'pgmuster COMMAND', {
      DESCRIPTION: [escape(TAGLINE)],
      COMMANDS: commandEntries(COMMAND_NAMES.filter((name) => COMMANDS[name].group !== 'fleet')),
      'OPTIONS OF EVERY COMMAND': optionEntries(COMMON_OPTIONS),
      'EXIT STATUS': [
        escape("0 on success. errors.md, in the package's docs folder, lists the others."),
      ],
    }),
    ...COMMAND_NAMES.map((command) =>
      page(pageName(command), COMMANDS[command].summary, usageOf(command), {
        COMMANDS: commandEntries(command === 'fleet' ? commandsIn('fleet') : []),
        OPTIONS: optionEntries(ownOptions(command), command),
        EXAMPLE: ['.nf', escape(exampleOf(command)), '.fi'],
        'SEE ALSO': [
          escape(`pgmuster(1), and ${COMMANDS[command].page}.md in the package's docs folder.`),
        ],
      }),
    ),
  ]);
}
