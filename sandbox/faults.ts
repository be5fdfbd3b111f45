import { copyFileSync, existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';

import { Child } from './child.js';
import type { Sabotage } from './saboteur.js';
import type { Sandbox } from './sandbox.js';

/** The environment in which one of pgmuster's writes goes wrong. It prints "sabotaged" then. */
export function sabotage(sandbox: Sandbox, plan: Sabotage): NodeJS.ProcessEnv {
  const module = sandbox.path('saboteur.mjs');
  if (!existsSync(module)) copyFileSync(join(PACKAGE_ROOT, 'dist/sandbox/saboteur.js'), module);
  return { NODE_OPTIONS: `--import=${module}`, SABOTAGE: JSON.stringify(plan) };
}

/** Returns the function that flips it back. */
export function flipByte(path: string, offset?: number): () => void {
  const flip = (): void => {
    const bytes = readFileSync(path);
    bytes[offset ?? bytes.length >> 1]! ^= 0x10;
    writeFileSync(path, bytes);
  };
  flip();
  return flip;
}

export function filesUnder(directory: string): string[] {
  if (!existsSync(directory)) return [];
  return readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => !entry.isDirectory())
    .map((entry) => join(entry.parentPath, entry.name))
    .sort();
}

export interface SmallDisk {
  readonly path: string;
  /** Leaves only this many bytes free. */
  fill(spare?: number): Promise<void>;
  free(this: void): void;
}

/** A real file system that can fill up. It needs the right to mount. */
export async function smallDisk(
  sandbox: Sandbox,
  name: string,
  megabytes: number,
): Promise<SmallDisk> {
  const path = await sandbox.directory(name);
  const options = `size=${megabytes}m,mode=755`;
  await new Child('mount', ['-t', 'tmpfs', '-o', options, 'tmpfs', path]).succeeded();
  sandbox.use({
    async [Symbol.asyncDispose]() {
      await sandbox.stopServers(path).catch(() => {});
      await new Child('umount', ['-l', path]).ended;
    },
  });

  const filler = join(path, 'filler');
  return {
    path,
    async fill(spare = 0) {
      const script = 'cat /dev/zero >> "$0"; truncate -s "-$1" "$0"';
      await new Child('sh', ['-c', script, filler, String(spare)]).ended;
    },
    free: () => writeFileSync(filler, ''),
  };
}
