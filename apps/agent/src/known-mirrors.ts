import { hash } from 'node:crypto';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists, makeDirectory, replaceFile } from '#common/files';

/** The mirrors that this agent has reached. One that is gone must not be made anew on a bare mount point. */
export class KnownMirrors {
  constructor(private readonly folder: string) {}

  async has(address: string): Promise<boolean> {
    return (await ifExists(stat(this.pathOf(address)))) !== undefined;
  }

  async add(address: string): Promise<void> {
    if (await this.has(address)) return;
    await makeDirectory(this.folder, 0o700);
    await replaceFile(this.pathOf(address), `${address}\n`);
  }

  private pathOf(address: string): string {
    return join(this.folder, hash('sha256', address));
  }
}
