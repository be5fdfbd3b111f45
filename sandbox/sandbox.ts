import { chmod, mkdtemp, readdir, realpath, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

import { makeDirectory, type Owner } from '#common/files';
import { isProcessAlive } from '#common/processes';
import { embeddedOwner } from '#postgres/server/embedded';
import { runProgram } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import { waitFor } from './wait.js';

/**
 * A temporary directory for the demo, the tests and the benchmark. Disposing of it ends every
 * process that was started for it.
 */
export class Sandbox implements AsyncDisposable {
  private readonly cleanUps = new AsyncDisposableStack();

  private constructor(
    readonly root: string,
    /** Whom root runs PostgreSQL as. */
    readonly owner: Owner | undefined,
  ) {}

  static async create(parent?: string): Promise<Sandbox> {
    const owner = await embeddedOwner();
    const root = await realpath(
      await mkdtemp(join(parent ?? (await reachableTemp(owner)), 'pgmuster-')),
    );
    await chmod(root, 0o755);
    return new Sandbox(root, owner);
  }

  path(...parts: string[]): string {
    return join(this.root, ...parts);
  }

  /** Makes a directory that PostgreSQL can write to. */
  async directory(...parts: string[]): Promise<string> {
    const path = this.path(...parts);
    await makeDirectory(path, 0o700, this.owner);
    return path;
  }

  /** Has `resource` disposed of with the sandbox, the last one first. */
  use<T extends AsyncDisposable>(resource: T): T {
    return this.cleanUps.use(resource);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    try {
      await this.cleanUps.disposeAsync();
    } finally {
      await this.stopServers();
      await rm(this.root, { recursive: true, force: true, maxRetries: 5 });
    }
  }

  /** Servers detach from whoever starts them, so they are found by their pid files. An unmount would hide those. */
  async stopServers(under = this.root): Promise<void> {
    for (const file of await readdir(under, { recursive: true })) {
      // A kept cluster's file names a process that has ended, and whose id may be another's by now.
      if (!file.endsWith('/postmaster.pid') || file.endsWith('/kept/postmaster.pid')) continue;

      const postmaster = await runningPostmaster(dirname(join(under, file))).catch(() => undefined);
      if (!postmaster || postmaster.pid === process.pid) continue;
      process.kill(postmaster.pid, 'SIGQUIT');
      await waitFor('a server to end', () => !isProcessAlive(postmaster.pid));
    }
  }
}

async function reachableTemp(owner: Owner | undefined): Promise<string> {
  return runProgram('test', ['-x', tmpdir()], { owner }).then(tmpdir, () => '/tmp');
}
