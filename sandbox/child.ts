import { spawn, type ChildProcess, type SpawnOptions } from 'node:child_process';

import { succeedsWithin } from '#common/concurrency';
import { EXECUTABLE } from '#common/installation';
import { SECOND } from '#common/units';

import { waitFor } from './wait.js';

export interface Outcome {
  /** Null when a signal ended it. */
  readonly code: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

/** A process whose output is kept, and which is ended when it is disposed of. */
export class Child implements AsyncDisposable {
  readonly process: ChildProcess;
  readonly ended: Promise<Outcome>;
  stdout = '';
  stderr = '';

  private over = false;

  constructor(program: string, args: readonly string[], options: SpawnOptions = {}) {
    this.process = spawn(program, args, {
      stdio: ['ignore', 'pipe', 'pipe'],
      cwd: '/',
      env: cleanEnvironment(),
      ...options,
    });
    this.process.stdout?.setEncoding('utf8').on('data', (text: string) => (this.stdout += text));
    this.process.stderr?.setEncoding('utf8').on('data', (text: string) => (this.stderr += text));
    this.process.on('error', (error) => (this.stderr += error.message));

    this.ended = new Promise((resolve) => {
      this.process.on('close', (code) => {
        this.over = true;
        resolve({ code, stdout: this.stdout, stderr: this.stderr });
      });
    });
  }

  static pgmuster(
    args: readonly string[],
    env: NodeJS.ProcessEnv = {},
    options: SpawnOptions = {},
  ): Child {
    return new Child(EXECUTABLE, args, { env: { ...cleanEnvironment(), ...env }, ...options });
  }

  get running(): boolean {
    return !this.over;
  }

  /** Waits for the process to print something, on either stream. */
  printed(pattern: RegExp): Promise<RegExpExecArray> {
    return waitFor(String(pattern), () => {
      const match = pattern.exec(this.stdout) ?? pattern.exec(this.stderr);
      if (!match && this.over) {
        throw new Error(`ended without printing ${pattern}:\n${this.stderr}`);
      }
      return match;
    });
  }

  /** Its standard output, once it has exited with 0. */
  async succeeded(): Promise<string> {
    const { code, stdout, stderr } = await this.ended;
    if (code !== 0) {
      throw new Error(`${this.process.spawnargs.join(' ')} exited with ${code}:\n${stderr}`);
    }
    return stdout;
  }

  kill(signal: NodeJS.Signals = 'SIGKILL'): Promise<Outcome> {
    this.process.kill(signal);
    return this.ended;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.process.kill('SIGCONT');
    if (!(await succeedsWithin(20 * SECOND, this.kill('SIGTERM')))) await this.kill();
  }
}

/** Without the variables that could point a child at somebody's real cluster or repository. */
export function cleanEnvironment(): NodeJS.ProcessEnv {
  const { PATH, TZ, TMPDIR, NODE_COMPILE_CACHE } = process.env;
  return { PATH, TZ, TMPDIR, NODE_COMPILE_CACHE, LC_ALL: 'C', HOME: '/nonexistent' };
}
