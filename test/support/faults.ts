import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, readdirSync, readlinkSync } from 'node:fs';
import { join, relative } from 'node:path';

import type { Child } from '../../sandbox/child.js';
import { waitFor } from '../../sandbox/wait.js';

export { filesUnder, flipByte, sabotage, smallDisk } from '../../sandbox/faults.js';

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
