import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, readdirSync, readlinkSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';

import { Child } from '../../sandbox/child.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';

/** The environment in which pgmuster signals itself before its `nth` step that matches. */
export function tripwire(signal: NodeJS.Signals, step: string, nth = 1) {
  const module = new URL('tripwire.ts', import.meta.url);
  return { NODE_OPTIONS: `--import=${module.href}`, TRIPWIRE: `${signal} ${nth} ${step}` };
}

/** The environment in which pgmuster's clock runs ahead. */
export function daysLater(days: number) {
  const code = `const{now}=Date;Date.now=()=>now()+${days}*864e5`;
  return { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(code)}` };
}

/** Waits until a process has stopped itself at its tripwire. */
export async function frozen(child: Child) {
  await child.printed(/tripped/);
  const state = () =>
    execFileSync('ps', ['-o', 'stat=', '-p', String(child.process.pid)]).toString();
  await waitFor('the process to stop', () => state().trim().startsWith('T'));
  return child;
}

export function thaw(child: Child) {
  return child.kill('SIGCONT');
}

/** Returns the function that flips it back. */
export function flipByte(path: string, offset?: number) {
  const flip = () => {
    const bytes = readFileSync(path);
    bytes[offset ?? bytes.length >> 1] ^= 0x10;
    writeFileSync(path, bytes);
  };
  flip();
  return flip;
}

export function filesUnder(directory: string) {
  if (!existsSync(directory)) return [];
  return readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => !entry.isDirectory())
    .map((entry) => join(entry.parentPath, entry.name))
    .sort();
}

/** Every name and byte under a directory, to show that nothing has changed. */
export function snapshot(directory: string) {
  const entries = readdirSync(directory, { recursive: true, withFileTypes: true }).map((entry) => {
    const path = join(entry.parentPath, entry.name);
    const content = entry.isFile()
      ? readFileSync(path)
      : entry.isSymbolicLink()
        ? readlinkSync(path)
        : '';
    return [relative(directory, path), createHash('sha1').update(content).digest('hex')];
  });
  return Object.fromEntries(entries);
}

/** A real file system that can fill up. */
export async function smallDisk(sandbox: Sandbox, name: string, megabytes: number) {
  const path = await sandbox.directory(name);
  await new Child('mount', [
    '-t',
    'tmpfs',
    '-o',
    `size=${megabytes}m,mode=755`,
    'tmpfs',
    path,
  ]).succeeded();
  sandbox.use({
    [Symbol.asyncDispose]: () => new Child('umount', ['-l', path]).ended.then(() => {}),
  });

  const filler = join(path, 'filler');
  return {
    path,
    /** Leaves only this many bytes free. */
    async fill(spare = 0) {
      await new Child('sh', [
        '-c',
        'cat /dev/zero >> "$0"; truncate -s "-$1" "$0"',
        filler,
        String(spare),
      ]).ended;
    },
    free: () => writeFileSync(filler, ''),
  };
}
