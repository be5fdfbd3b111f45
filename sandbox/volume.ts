import { chown, rm, truncate, writeFile } from 'node:fs/promises';

import { GIB } from '#common/units';

import { Child } from './child.js';
import type { Sandbox } from './sandbox.js';
import { waitFor } from './wait.js';

/** A real ext4 file system that can lose its power. It needs the right to mount a loop device. */
export class Volume implements AsyncDisposable {
  private constructor(
    private readonly sandbox: Sandbox,
    readonly path: string,
    private readonly image: string,
  ) {}

  static async create(sandbox: Sandbox, name: string): Promise<Volume> {
    const volume = new Volume(sandbox, await sandbox.directory(name), sandbox.path(`${name}.img`));
    await writeFile(volume.image, '');
    await truncate(volume.image, 4 * GIB);
    await run('mkfs.ext4', '-q', '-E', 'lazy_journal_init=1', volume.image);
    await volume.mount();
    if (sandbox.owner) await chown(volume.path, sandbox.owner.uid, sandbox.owner.gid);
    await volume.sync();
    return volume;
  }

  /** Tries it: a file that was not synced must be gone after a cut. */
  static async isPossible(sandbox: Sandbox): Promise<boolean> {
    try {
      await using volume = await Volume.create(sandbox, 'power-probe');
      await writeFile(`${volume.path}/unsynced`, 'x');
      await volume.cutPower();
      await volume.comeBack();
      return (await new Child('test', ['-s', `${volume.path}/unsynced`]).ended).code === 1;
    } catch {
      return false;
    }
  }

  sync(): Promise<void> {
    return run('sync', '--file-system', this.path);
  }

  /** Nothing more reaches the disk, not even the journal. xfs_io can do this to ext4 too. */
  cutPower(): Promise<void> {
    return run('xfs_io', '-x', '-c', 'shutdown', this.path);
  }

  /** Waits until no process uses it, and mounts what the disk holds. */
  async comeBack(): Promise<void> {
    await waitFor(
      `"${this.path}" to be unused`,
      async () => (await new Child('umount', [this.path]).ended).code === 0,
    );
    await this.mount();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.sandbox.stopServers(this.path).catch(() => {});
    await new Child('umount', ['--lazy', this.path]).ended;
    await rm(this.image, { force: true });
  }

  /** Left to itself, ext4 syncs its journal every five seconds, and a file before it replaces another. */
  private mount(): Promise<void> {
    return run('mount', '-o', 'loop,commit=600,noauto_da_alloc,discard', this.image, this.path);
  }
}

async function run(program: string, ...args: string[]): Promise<void> {
  await new Child(program, args).succeeded();
}
