import { ERRORS } from '#common/error-codes';
import { COMMANDS, COMMAND_NAMES } from '#settings/commands';
import {
  ALL_OPTIONS,
  keyName,
  longName,
  takes,
  variableName,
  type NamedOption,
} from '#settings/lookup';

import { exampleOf, helpOf, sentence, spellingOf, usageOf } from './help.js';

function table(heading: readonly string[], rows: ReadonlyArray<readonly string[]>): string {
  const line = (cells: readonly string[]): string =>
    `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [heading, heading.map(() => '---'), ...rows].map(line).join('\n');
}

function code(text: string | false | undefined): string {
  return text ? `\`${text}\`` : '';
}

function page(title: string, ...parts: string[]): string {
  return `${[`# ${title}`, '<!-- "npm run docs" writes this page. -->', ...parts].join('\n\n')}\n`;
}

function commandsPage(): string {
  const rows = COMMAND_NAMES.map((name) => {
    const { summary, page: more } = COMMANDS[name];
    return [
      code(usageOf(name).slice('pgmuster '.length)),
      sentence(summary),
      code(exampleOf(name)),
      `[${more}](${more}.md)`,
    ];
  });
  return page(
    'Commands',
    '`pgmuster COMMAND --help` and `man pgmuster-COMMAND` have the [options](options.md) of each.',
    table(['Command', 'What it does', 'Example', 'More'], rows),
  );
}

function commandsOf(option: NamedOption): string {
  if (typeof option.commands === 'string') return option.commands;
  return COMMAND_NAMES.filter((name) => takes(name, option)).join(', ');
}

function optionsPage(): string {
  const meanings = ALL_OPTIONS.map((option) => [
    code(spellingOf(option)),
    [
      sentence(helpOf(option)),
      ...Object.entries(option.helpFor ?? {}).map(
        ([command, help]) => `For ${code(command)}: ${help}.`,
      ),
    ].join(' '),
    option.shown === undefined ? '' : option.type.expected,
    commandsOf(option),
  ]);
  const names = ALL_OPTIONS.filter(({ stored, agent, api }) => stored ?? agent ?? api).map(
    (option) => [
      code(`--${longName(option.name)}`),
      code(option.stored && keyName(option.name)),
      code(option.stored && variableName(option)),
      code(option.agent && option.name),
      option.api
        ? `${code(option.api.field ?? option.name)} (${option.api.workflows.join(', ')})`
        : '',
    ],
  );
  return page(
    'Options',
    table(['Option', 'Meaning', 'Value', 'Commands'], meanings),
    '## Their other names',
    '[Settings](settings.md) says which goes first. In a file or a variable, an option without a value takes true or false.',
    table(['Option', '`pg_rman.ini`', 'Variable', 'Agent file', 'API field (workflows)'], names),
  );
}

function errorsPage(): string {
  const rows = Object.entries(ERRORS).map(([name, { exit, status, cause, cure }]) => [
    code(name),
    String(exit),
    String(status ?? ''),
    cause,
    cure,
  ]);
  return page(
    'Errors',
    "Each error has one of these codes, and a hint for the case at hand. A code without an HTTP status is found in a failed workflow's `error`; should a request itself fail with it, the status is 500.",
    'Two commands exit otherwise. `archive-get` exits 1 when the file is certainly absent, and 126 on any error, so that a recovery stops and does not open. `status` exits [0 to 3](monitoring.md).',
    table(['Code', 'Exit', 'HTTP', 'Cause', 'Cure'], rows),
  );
}

/** The reference pages of the manual, by their file's name. */
export function docPages(): Map<string, string> {
  return new Map([
    ['commands.md', commandsPage()],
    ['options.md', optionsPage()],
    ['errors.md', errorsPage()],
  ]);
}
