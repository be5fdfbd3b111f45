import { appendFileSync } from 'node:fs';

import { expect } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { replaceWords, type Host } from './host.js';
import { readPage, stepsOf, type Step } from './markdown.js';
import { compare } from './output.js';

/** These run until they are stopped, so the reader goes on once they have printed what the page shows. */
const RUNS_ON = /^pgmuster (server(?!.*--dry-run)|agent|stream(?!.*--drop-slot))\b/;

/** Output that goes with an exit code other than 0. */
const FAILURE = /^(ERROR|CRITICAL): /m;

/** Follows a page of the manual: types its commands on a host, and checks what they print. */
export class Reader {
  /** What the reader types in place of the page's example of a time, an id or a port. */
  readonly values = new Map<string, string>();

  private readonly page;
  private readonly left: Step[];
  private readonly running: Array<ReturnType<Host['start']>> = [];

  constructor(
    private readonly host: Host,
    private readonly path: string,
  ) {
    this.page = readPage(path);
    this.left = this.page.blocks.filter(({ language }) => language === 'console').flatMap(stepsOf);
  }

  /** Runs the commands under a heading: all that are left, or those before the first that matches `until`. */
  async follow(heading: string, until?: RegExp) {
    const steps = this.left.filter((step) => step.heading === heading);
    const count = until ? steps.findIndex(({ command }) => until.test(command)) : steps.length;
    expect(count, `commands under "${heading}" in ${this.path}`).toBeGreaterThan(0);

    for (const step of steps.slice(0, count)) {
      this.left.splice(this.left.indexOf(step), 1);
      await this.type(step);
    }
  }

  /** The text of a file that the page shows under a heading. */
  file(heading: string, language: string) {
    const block = this.page.blocks.find((b) => b.heading === heading && b.language === language);
    expect(block, `a ${language} block under "${heading}" in ${this.path}`).toBeDefined();
    return block!.text;
  }

  /** Stops the command that was last left running, as Ctrl-C would. */
  async interrupt() {
    await this.running.pop()!.child.kill('SIGINT');
  }

  /** Fails if the page has a command that has not been run. */
  finish() {
    expect(this.left.map(({ command }) => command)).toEqual([]);
  }

  private async type({ command, output: lines, asRoot }: Step) {
    const runsOn = RUNS_ON.test(command);
    const typed = this.values.size > 0 ? replaceWords(command, this.values) : command;
    const started = this.host.start(runsOn ? `exec ${typed}` : typed, { asRoot });
    const { child, output } = started;

    if (runsOn) {
      this.running.push(started);
      const hasPrinted = () => {
        const { shown, printed } = compare(lines, output());
        return shown === printed || !child.running;
      };
      // If it never does, the comparison below says what differs.
      await waitFor(command, hasPrinted, 60_000).catch(() => {});
    } else {
      await child.ended;
    }

    const text = output();
    const transcript = process.env.PGMUSTER_TRANSCRIPT;
    if (transcript) appendFileSync(transcript, `${this.path}: $ ${command}\n${text}`);

    const { shown, printed, values } = compare(lines, text);
    const where = `${this.path}: ${command}`;
    expect.soft(printed, where).toBe(shown);
    for (const [example, real] of values) this.values.set(example, real);

    const hasFailed = runsOn ? !child.running : child.process.exitCode !== 0;
    expect(hasFailed, `whether it fails, in ${where}\n${text}`).toBe(
      FAILURE.test(lines.join('\n')),
    );
  }
}
