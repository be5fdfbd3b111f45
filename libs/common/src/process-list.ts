import { readFile, readdir, readlink } from 'node:fs/promises';

import { ifExists } from './files.js';

export interface HostProcess {
  readonly pid: number;
  readonly argv: readonly string[];
  readonly cwd: string;
  readonly executable: string;
}

/** Those that this user may look into. Without /proc there are none. */
export async function listProcesses(): Promise<HostProcess[]> {
  const processes: HostProcess[] = [];
  for (const pid of (await ifExists(readdir('/proc'))) ?? []) {
    if (!/^\d+$/.test(pid)) continue;
    try {
      processes.push({
        pid: Number(pid),
        argv: (await readFile(`/proc/${pid}/cmdline`, 'utf8')).split('\0'),
        cwd: await readlink(`/proc/${pid}/cwd`),
        executable: (await readlink(`/proc/${pid}/exe`)).replace(/ \(deleted\)$/, ''),
      });
    } catch {
      // It has ended, or is another user's.
    }
  }
  return processes;
}
