import { parseArgs, type ParseArgsOptionsConfig } from 'node:util';

import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { ALL_OPTIONS, longName, parseSetting, type NamedOption } from '#settings/lookup';
import type { Options } from '#settings/table';

/** The command line puts the command's name in, once that is known. */
export const SEE_HELP = 'See "pgmuster --help".';

interface TypedOption extends NamedOption {
  readonly long: string;
  readonly flag: boolean;
}

const ALL: readonly TypedOption[] = ALL_OPTIONS.map((option) => ({
  ...option,
  long: longName(option.name),
  flag: option.shown === undefined,
}));

/** The options that a long name can mean. A shortened one means the oldest that it fits. */
function meaningsOf(typed: string): TypedOption[] {
  const exact = ALL.filter(({ long }) => long === typed);
  if (exact.length > 0) return exact;

  const longer = ALL.filter(({ long }) => typed !== '' && long.startsWith(typed));
  const oldest = Math.min(...longer.map(({ since }) => since));
  return longer.filter(({ since }) => since === oldest);
}

export function usageError(message: string, hint = SEE_HELP): PgmusterError {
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
  // Outside "join", --token is short for --token-file.
  if (words[0]?.toLowerCase() !== 'join' && options.token !== undefined) {
    if (options.tokenFile !== undefined) throw usageError('--token-file is given twice');
    options.tokenFile = options.token;
    options.token = undefined;
  }
  return { words, options };
}

function parserConfig(args: readonly string[]): ParseArgsOptionsConfig {
  const typeOf = ({ flag }: TypedOption): 'boolean' | 'string' => (flag ? 'boolean' : 'string');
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

function resolve(name: string, typed: string): TypedOption {
  const meanings = typed.startsWith('--')
    ? meaningsOf(name)
    : ALL.filter(({ short }) => `-${short}` === typed);
  if (meanings.length === 1) return meanings[0]!;
  if (meanings.length === 0) {
    const suggestion = didYouMean(
      typed,
      ALL.map(({ long }) => `--${long}`),
    );
    throw usageError(`there is no option ${typed}`, suggestion + SEE_HELP);
  }
  throw usageError(
    `${typed} is ambiguous`,
    `It could be ${meanings.map(({ long }) => `--${long}`).join(' or ')}.`,
  );
}
