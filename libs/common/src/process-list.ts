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

/** The variables that a process was started with. There are none if it has ended, or is another user's. */
export async function environmentOf(pid: number): Promise<Record<string, string>> {
  const text = await readFile(`/proc/${pid}/environ`, 'utf8').catch(() => '');
  const pairs = text.split('\0').map((entry) => /^([^=]+)=(.*)$/s.exec(entry));
  return Object.fromEntries(pairs.flatMap((pair) => (pair ? [[pair[1]!, pair[2]!]] : [])));
}
