import { parseArgs, type ParseArgsOptionsConfig } from 'node:util';

import { PgmusterError } from '#common/errors';
import { longName, parseSetting } from '#pg-rman/settings';

import { OPTIONS, type Option, type Options } from './options.js';

interface NamedOption extends Option<unknown> {
  readonly name: string;
  readonly long: string;
}

const ALL: readonly NamedOption[] = Object.entries<Option<unknown>>(OPTIONS).map(
  ([name, option]) => ({
    ...option,
    name,
    long: longName(name),
  }),
);

/** The options that a long name, perhaps shortened, can mean. What worked in pg_rman still does. */
function meaningsOf(typed: string): NamedOption[] {
  const exact = ALL.filter(({ long }) => long === typed);
  if (exact.length > 0) return exact;

  const longer = ALL.filter(({ long }) => typed !== '' && long.startsWith(typed));
  const inherited = longer.filter(
    ({ ours, name }) => !ours && name !== 'help' && name !== 'version',
  );
  return inherited.length > 0 ? inherited : longer;
}

export function usageError(message: string, hint = 'See "pgmuster --help".'): PgmusterError {
  return new PgmusterError('INVALID_ARGUMENT', message, { hint });
}

/** Options may stand anywhere; the other arguments are the command and its operands. */
export function parseArguments(given: readonly string[]): { words: string[]; options: Options } {
  // In pg_rman a bare --compress is short for --compress-data.
  const args = given.map((arg, i) =>
    arg === '--compress' && !/^(zstd|none)$/i.test(given[i + 1] ?? '') ? '-Z' : arg,
  );
  const { tokens } = parseArgs({ args, options: parserConfig(args), strict: false, tokens: true });
  const words: string[] = [];
  const options: Record<string, unknown> = {};

  for (const token of tokens) {
    if (token.kind === 'positional') words.push(token.value);
    if (token.kind !== 'option') continue;

    const option = resolve(token.name, token.rawName);
    const where = `--${option.long}`;
    if (option.flag && token.value !== undefined) throw usageError(`${where} takes no value`);
    if (!option.flag && token.value === undefined) {
      throw usageError(`${where} needs a value: ${option.type.expected}`);
    }

    const earlier = options[option.name];
    if (earlier !== undefined && !option.repeatable) throw usageError(`${where} is given twice`);
    const parsed = parseSetting(option, token.value ?? 'true', where);
    options[option.name] = earlier === undefined ? parsed : [earlier, parsed].flat();
  }
  if (options.dryRun) options.check = true;
  return { words, options };
}

function parserConfig(args: readonly string[]): ParseArgsOptionsConfig {
  const typeOf = ({ flag }: NamedOption): 'boolean' | 'string' => (flag ? 'boolean' : 'string');
  const config: ParseArgsOptionsConfig = {};

  for (const arg of args.filter((candidate) => candidate.startsWith('--'))) {
    const typed = arg.slice(2).split('=')[0]!;
    const [option] = meaningsOf(typed);
    if (option) config[typed] = { type: typeOf(option) };
  }
  for (const option of ALL) {
    config[option.long] = { type: typeOf(option), ...(option.short && { short: option.short }) };
  }
  return config;
}

function resolve(name: string, typed: string): NamedOption {
  const meanings = typed.startsWith('--')
    ? meaningsOf(name)
    : ALL.filter(({ short }) => `-${short}` === typed);
  if (meanings.length === 1) return meanings[0]!;
  if (meanings.length === 0) throw usageError(`there is no option ${typed}`);
  throw usageError(
    `${typed} is ambiguous`,
    `It could be ${meanings.map(({ long }) => `--${long}`).join(' or ')}.`,
  );
}
