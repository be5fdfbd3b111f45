import { spawn } from 'node:child_process';
import { stat } from 'node:fs/promises';
import { isAbsolute } from 'node:path';

import { PgmusterError, explain } from '#common/errors';

import type { Surroundings } from '../operation.js';

/** The script's name for the data directory without its tablespaces. */
export const DATA_PART = 'PG-DATA';

type Undo = 'unfreeze' | 'resync' | 'umount';

/**
 * pg_rman's `snapshot_script` protocol. Disposing of it runs the outstanding undos, the last one
 * first, so that neither a failure nor a signal leaves a file system frozen or a snapshot mounted.
 */
export class SnapshotScript implements AsyncDisposable {
  private readonly undos: Undo[] = [];

  constructor(
    private readonly path: string,
    private readonly surroundings: Surroundings,
  ) {}

  /** Takes the snapshot, and returns the names of the parts in it. */
  async take(known: readonly string[]): Promise<string[]> {
    await this.perform('freeze', 'unfreeze');
    const names = await this.perform('split', 'resync');
    await this.undo('unfreeze');

    const unknown = names.find((name) => !known.includes(name));
    if (unknown !== undefined) {
      throw this.failed(
        'split',
        `named "${unknown}", which is neither a tablespace nor ${DATA_PART}`,
      );
    }
    return names;
  }

  /** Mounts it, and returns the directory of each part. */
  async mount(names: readonly string[]): Promise<Map<string, string>> {
    const directories = new Map<string, string>();

    for (const line of await this.perform('mount', 'umount')) {
      const [, name = '', directory = ''] = /^(.*?)=(.*)$/s.exec(line) ?? [];
      if (!names.includes(name)) {
        throw this.failed(
          'mount',
          `printed "${line}", which is not NAME=DIRECTORY for a name from split`,
        );
      }

      const found = isAbsolute(directory)
        ? await stat(directory).catch(() => undefined)
        : undefined;
      if (!found?.isDirectory()) {
        throw this.failed('mount', `named "${directory}", which is not a directory`);
      }
      directories.set(name, directory);
    }

    const omitted = names.find((name) => !directories.has(name));
    if (omitted !== undefined) throw this.failed('mount', `gave no directory for "${omitted}"`);
    return directories;
  }

  async release(): Promise<void> {
    await this.undo('umount');
    await this.undo('resync');
  }

  failed(verb: string, problem: string): PgmusterError {
    return new PgmusterError('SNAPSHOT_FAILED', `snapshot_script ${verb} ${problem}`, {
      facts: { script: this.path, verb },
      hint: 'Its own messages are on standard error. docs/snapshots.md describes the protocol.',
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const verb of this.undos.splice(0).reverse()) {
      await this.run([verb, 'cleanup']).catch((error: unknown) =>
        this.surroundings.log('warning', explain(error).message),
      );
    }
  }

  /** The undo is noted first: a verb that fails may have done half its work. */
  private perform(verb: string, undo: Undo): Promise<string[]> {
    const { signal } = this.surroundings;
    signal.throwIfAborted();
    this.undos.push(undo);
    return this.run([verb], signal);
  }

  /** No signal cuts an undo short. */
  private async undo(verb: Undo): Promise<void> {
    this.surroundings.signal.throwIfAborted();
    this.undos.splice(this.undos.indexOf(verb), 1);
    await this.run([verb]);
  }

  /** Returns the lines before the last, which must be SUCCESS. The exit status means nothing. */
  private async run(args: readonly string[], signal?: AbortSignal): Promise<string[]> {
    // In a process group of its own, which Ctrl-C does not reach and we can end as a whole.
    const child = spawn('/bin/sh', ['-c', '"$0" "$@"', this.path, ...args], {
      stdio: ['ignore', 'pipe', 'inherit'],
      detached: true,
    });
    const stop = (): void => {
      try {
        process.kill(-child.pid!, 'SIGTERM');
      } catch {
        // The script has ended by itself in the meantime.
      }
    };

    let output = '';
    child.stdout.setEncoding('utf8').on('data', (text: string) => (output += text));
    signal?.addEventListener('abort', stop);
    await new Promise((resolve, reject) => child.on('close', resolve).on('error', reject));
    signal?.removeEventListener('abort', stop);
    signal?.throwIfAborted();

    const lines = output.replace(/\n$/, '').split('\n');
    if (lines.pop() !== 'SUCCESS') {
      throw this.failed(args.join(' '), 'did not print SUCCESS as its last line');
    }
    return lines;
  }
}
