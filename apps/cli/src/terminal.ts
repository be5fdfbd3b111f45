import { inspect } from 'node:util';

import type { PgmusterError } from '#common/errors';
import type { Log, LogLevel } from '#common/log';
import type { Options } from '#settings/table';

import type { ProgressDisplay } from './progress.js';

/** Data goes to standard output; messages go to standard error, as "LEVEL: text". */
export class Terminal {
  /** Set by --progress. */
  progress: ProgressDisplay | undefined;

  /** Whether a result has gone to standard output. */
  hasPrinted = false;

  constructor(private readonly options: Pick<Options, 'json' | 'quiet' | 'debug'>) {}

  readonly log: Log = (level, message) => {
    if (this.shows(level)) this.say(level.toUpperCase(), message);
  };

  /** Prints `data` with --json, and else the text, if there is any. */
  result(data: unknown, text?: () => string): void {
    const output = this.options.json ? JSON.stringify(data, null, 2) : text?.();
    if (!output) return;
    this.progress?.end();
    this.hasPrinted = true;
    process.stdout.write(`${output}\n`);
  }

  /** Prints what a person reads before the result, such as a preview. With --json it goes to standard error. */
  aside(text: string): void {
    if (!text) return;
    this.progress?.end();
    (this.options.json ? process.stderr : process.stdout).write(`${text}\n`);
  }

  /** With --json the error is the result too, unless the command has printed one: a reader expects one value. */
  error(error: PgmusterError, hint: string): void {
    if (!this.hasPrinted) this.result({ ...error.toReport(), hint });
    this.say('ERROR', `${error.message} [${error.code}]`);
    const facts = Object.entries(error.facts).filter(
      ([, value]) => value !== undefined && value !== null,
    );
    if (facts.length > 0) {
      this.say('DETAIL', facts.map(([name, value]) => `${name}: ${value}`).join(', '));
    }
    this.say('HINT', hint);
    if (this.options.debug) process.stderr.write(`${inspect(error)}\n`);
  }

  private shows(level: LogLevel): boolean {
    if (level === 'warning') return true;
    return !this.options.quiet && (level !== 'debug' || this.options.debug === true);
  }

  /** A file's name must not be able to forge a line, or steer the terminal. */
  private say(label: string, message: string): void {
    const safe = message.replaceAll('\n', '\n\t').replace(/[^\P{Cc}\n\t]/gu, '?');
    this.progress?.end();
    process.stderr.write(`${label}: ${safe}\n`);
  }
}
