import { ERRORS } from '#common/error-codes';
import { PgmusterError, explain, hasErrno } from '#common/errors';
import { productVersion } from '#common/installation';
import { didYouMean } from '#common/nearest';
import {
  COMMANDS,
  COMMAND_NAMES,
  isCommand,
  type CommandName,
  type FleetCommandName,
} from '#settings/commands';
import { takes } from '#settings/lookup';
import { inTerminalTerms } from '#settings/reader-terms';
import { OPTIONS, type Options } from '#settings/table';

import { SEE_HELP, parseArguments, usageError } from './arguments.js';
import type { CommandCall } from './call.js';
import { judgeStrayOptions } from './stray-options.js';
import { Terminal } from './terminal.js';

/** `run` may return an exit code other than 0. */
type Loader = () => Promise<{ run(call: CommandCall): Promise<number | void> }>;

/** Each command loads only its own code. */
const LOADERS: Readonly<Record<Exclude<CommandName, FleetCommandName>, Loader>> = {
  init: () => import('./commands/init.js'),
  check: () => import('./commands/check.js'),
  backup: () => import('./commands/backup.js'),
  stream: () => import('./commands/stream.js'),
  validate: () => import('./commands/validate.js'),
  mirror: () => import('./commands/mirror.js'),
  restore: () => import('./commands/restore.js'),
  events: () => import('./commands/events.js'),
  revert: () => import('./commands/revert.js'),
  rescue: () => import('./commands/rescue.js'),
  drill: () => import('./commands/drill.js'),
  show: () => import('./commands/show.js'),
  status: () => import('./commands/status.js'),
  usage: () => import('./commands/usage.js'),
  expire: () => import('./commands/expire.js'),
  delete: () => import('./commands/delete.js'),
  pin: async () => ({ run: (await import('./commands/pin.js')).pin }),
  unpin: async () => ({ run: (await import('./commands/pin.js')).unpin }),
  purge: () => import('./commands/purge.js'),
  combine: () => import('./commands/combine.js'),
  import: () => import('./commands/import.js'),
  'extract-logs': () => import('./commands/extract-logs.js'),
  passphrase: () => import('./commands/passphrase.js'),
  upgrade: () => import('./commands/upgrade.js'),
  controldata: () => import('./commands/controldata.js'),
  walsummary: () => import('./commands/walsummary.js'),
  'archive-push': () => import('./commands/archive-push.js'),
  'archive-get': () => import('./commands/archive-get.js'),
  completion: () => import('./commands/completion.js'),
  server: () => import('./commands/server.js'),
  agent: () => import('./commands/agent.js'),
  join: () => import('./commands/join.js'),
  fleet: () => import('./commands/fleet.js'),
};

/** PostgreSQL takes a restore_command's exit codes 1 to 125 for "no such file". */
const ARCHIVE_GET_FAILURE = 126;

/** A monitoring plug-in's "unknown". */
const STATUS_FAILURE = 3;

/** Returns the exit code. */
export async function runCommandLine(args: readonly string[]): Promise<number> {
  // Until the arguments are parsed, and should that fail, the first word that is a command stands for it.
  let words = args.slice(
    Math.max(
      0,
      args.findIndex((arg) => isCommand(arg.toLowerCase())),
    ),
  );
  let terminal = new Terminal({ json: args.includes('--json') });

  const fail = (cause: unknown): number => {
    const error = explain(cause);
    const command = commandOf(words);
    const hint = command?.startsWith('fleet') ? inTerminalTerms(error.hint) : error.hint;
    const help = command ? `See "pgmuster ${command} --help".` : SEE_HELP;
    terminal.error(error, hint.replace(SEE_HELP, help));

    if (args.some((arg) => arg.toLowerCase() === 'archive-get')) return ARCHIVE_GET_FAILURE;
    if (command !== 'status') return ERRORS[error.code].exit;
    if (!terminal.hasPrinted) {
      terminal.result(null, () => `UNKNOWN: ${error.message.replace(/\p{Cc}/gu, ' ')}`);
    }
    return STATUS_FAILURE;
  };

  process.on('uncaughtException', (error) => process.exit(fail(error)));
  for (const stream of [process.stdout, process.stderr]) {
    // A reader that has gone, as in "pgmuster show | head", is no reason to stop or to fail.
    stream.on('error', (error) => {
      if (stream === process.stdout && !hasErrno(error, 'EPIPE')) throw error;
    });
  }

  try {
    const parsed = parseArguments(args);
    const { options } = parsed;
    words = parsed.words;
    terminal = new Terminal(options);
    if (options.progress) terminal.progress = new (await import('./progress.js')).ProgressDisplay();
    return (await dispatch(words, options, terminal)) ?? 0;
  } catch (error) {
    return fail(error);
  } finally {
    terminal.progress?.end();
  }
}

/** The command that some words begin with; of the fleet's, the two words. */
function commandOf([first = '', second]: readonly string[]): CommandName | undefined {
  return [`${first.toLowerCase()} ${second}`, first.toLowerCase()].find(isCommand);
}

async function dispatch(
  words: readonly string[],
  options: Options,
  terminal: Terminal,
): Promise<number | void> {
  if (options.version) {
    return terminal.result({ version: productVersion() }, () => `pgmuster ${productVersion()}`);
  }
  if (options.help || words[0] === 'help') {
    const about = words.slice(words[0] === 'help' ? 1 : 0);
    if (!options.help && about.length > 0 && !commandOf(about)) throw unknownCommand(about[0]!);
    const { commandHelp, overview } = await import('./reference/help.js');
    const command = commandOf(about);
    return void process.stdout.write(command ? commandHelp(command) : overview());
  }

  const [typed, ...operands] = words;
  if (typed === undefined) {
    const hasRepository = options.backupPath ?? process.env.BACKUP_PATH;
    throw new PgmusterError(
      hasRepository ? 'NO_COMMAND' : 'INVALID_ARGUMENT',
      'no command was given',
      { hint: SEE_HELP },
    );
  }

  const name = typed.toLowerCase();
  if (!Object.hasOwn(LOADERS, name) || !isCommand(name)) throw unknownCommand(typed);
  const { maxOperands = 0, usesThreads } = COMMANDS[name];
  if (operands.length > maxOperands) {
    throw usageError(
      `too many arguments for ${name}: "${operands[maxOperands]}"`,
      `Put quotes around a value that has a space, such as a time. See "pgmuster ${name} --help".`,
    );
  }

  // An unknown fleet command is for "fleet" to refuse.
  const command = commandOf(words)!;
  if (command !== 'fleet') judgeStrayOptions(command, options, terminal.log);
  if (usesThreads) (await import('#engine/pool/early-worker')).startWorkerEarly();
  // These two change which repository is read, so a command that ignores them must not see them.
  const own = { ...options };
  for (const option of ['asOf', 'mirror'] as const) {
    if (!takes(command, { ...OPTIONS[option], name: option })) delete own[option];
  }
  return (await LOADERS[name as keyof typeof LOADERS]()).run({ operands, options: own, terminal });
}

function unknownCommand(typed: string): PgmusterError {
  return usageError(`there is no command "${typed}"`, didYouMean(typed, COMMAND_NAMES) + SEE_HELP);
}
