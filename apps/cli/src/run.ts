import { EXIT_CODES } from '#common/error-codes';
import { PgmusterError, explain, hasErrno } from '#common/errors';
import { productVersion } from '#common/installation';

import { parseArguments, usageError } from './arguments.js';
import type { Options } from './options.js';
import { Terminal } from './terminal.js';

export interface CommandCall {
  readonly operands: readonly string[];
  readonly options: Options;
  readonly terminal: Terminal;
}

interface Command {
  readonly maxOperands: number;
  readonly usesThreads?: boolean;
  /** Each command loads only its own code. `run` may return an exit code other than 0. */
  load(): Promise<{ run(call: CommandCall): Promise<number | void> }>;
}

const COMMANDS = new Map<string, Command>([
  ['init', { maxOperands: 0, load: () => import('./commands/init.js') }],
  ['backup', { maxOperands: 0, usesThreads: true, load: () => import('./commands/backup.js') }],
  ['validate', { maxOperands: 2, usesThreads: true, load: () => import('./commands/validate.js') }],
  ['show', { maxOperands: 3, load: () => import('./commands/show.js') }],
  ['restore', { maxOperands: 0, usesThreads: true, load: () => import('./commands/restore.js') }],
  ['delete', { maxOperands: 2, load: () => import('./commands/delete.js') }],
  ['purge', { maxOperands: 0, load: () => import('./commands/purge.js') }],
  ['expire', { maxOperands: 0, load: () => import('./commands/expire.js') }],
  ['pin', { maxOperands: 2, load: async () => ({ run: (await import('./commands/pin.js')).pin }) }],
  [
    'unpin',
    { maxOperands: 2, load: async () => ({ run: (await import('./commands/pin.js')).unpin }) },
  ],
  ['combine', { maxOperands: 2, load: () => import('./commands/combine.js') }],
  ['walsummary', { maxOperands: Infinity, load: () => import('./commands/walsummary.js') }],
  ['import', { maxOperands: 1, load: () => import('./commands/import.js') }],
  ['controldata', { maxOperands: 1, load: () => import('./commands/controldata.js') }],
  ['extract-logs', { maxOperands: 3, load: () => import('./commands/extract-logs.js') }],
  ['passphrase', { maxOperands: 0, load: () => import('./commands/passphrase.js') }],
  ['check', { maxOperands: 0, load: () => import('./commands/check.js') }],
  ['archive-push', { maxOperands: 1, load: () => import('./commands/archive-push.js') }],
  ['archive-get', { maxOperands: 2, load: () => import('./commands/archive-get.js') }],
  ['drill', { maxOperands: 0, load: () => import('./commands/drill.js') }],
  ['fleet', { maxOperands: 3, load: () => import('./commands/fleet.js') }],
  ['server', { maxOperands: 0, load: () => import('./commands/server.js') }],
  ['agent', { maxOperands: 0, load: () => import('./commands/agent.js') }],
]);

/** PostgreSQL takes a restore_command's exit codes 1 to 125 for "no such file". */
const ARCHIVE_GET_FAILURE = 126;

/** Returns the exit code. */
export async function runCommandLine(args: readonly string[]): Promise<number> {
  let terminal = new Terminal({});
  const fail = (cause: unknown): number => {
    const error = explain(cause);
    terminal.error(error);
    return args.some((arg) => arg.toLowerCase() === 'archive-get')
      ? ARCHIVE_GET_FAILURE
      : EXIT_CODES[error.code];
  };

  process.on('uncaughtException', (error) => process.exit(fail(error)));
  for (const stream of [process.stdout, process.stderr]) {
    // A reader that has gone, as in "pgmuster show | head", is no reason to stop or to fail.
    stream.on('error', (error) => {
      if (stream === process.stdout && !hasErrno(error, 'EPIPE')) throw error;
    });
  }

  try {
    const { words, options } = parseArguments(args);
    terminal = new Terminal(options);
    if (options.progress) terminal.progress = new (await import('./progress.js')).ProgressDisplay();
    return (await dispatch(words, options, terminal)) ?? 0;
  } catch (error) {
    return fail(error);
  } finally {
    terminal.progress?.end();
  }
}

async function dispatch(
  words: readonly string[],
  options: Options,
  terminal: Terminal,
): Promise<number | void> {
  if (options.version) {
    return terminal.result({ version: productVersion() }, () => `pgmuster ${productVersion()}`);
  }
  if (options.help) return void process.stdout.write((await import('./help.js')).HELP);

  const [name, ...operands] = words;
  const hint = `The commands are ${[...COMMANDS.keys()].join(', ')}. See "pgmuster --help".`;
  if (name === undefined) {
    const hasRepository = options.backupPath ?? process.env.BACKUP_PATH;
    throw new PgmusterError(
      hasRepository ? 'NO_COMMAND' : 'INVALID_ARGUMENT',
      'no command was given',
      { hint },
    );
  }

  const command = COMMANDS.get(name.toLowerCase());
  if (!command) throw usageError(`there is no command "${name}"`, hint);
  if (operands.length > command.maxOperands) {
    throw usageError(`too many arguments for ${name}: "${operands[command.maxOperands]}"`);
  }
  if (command.usesThreads) (await import('#engine/pool/early-worker')).startWorkerEarly();
  return (await command.load()).run({ operands, options, terminal });
}
