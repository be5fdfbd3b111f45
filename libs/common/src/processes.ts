import { readFileSync } from 'node:fs';

import { hasErrno } from './errors.js';

interface ProcessStatus {
  readonly zombie: boolean;
  readonly startTicks: string;
}

function statusOf(pid: number): ProcessStatus | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return { zombie: fields[0] === 'Z', startTicks: fields[19] ?? '' };
  } catch {
    return undefined;
  }
}

/** Tells a process from a later one with the same id. Null where the system does not say. */
export function startTicksOf(pid: number): string | null {
  return statusOf(pid)?.startTicks ?? null;
}

export function isProcessAlive(pid: number, startTicks: string | null = null): boolean {
  try {
    process.kill(pid, 0);
  } catch (error) {
    if (hasErrno(error, 'ESRCH')) return false;
  }

  const status = statusOf(pid);
  if (!status) return true;
  return !status.zombie && (startTicks === null || startTicks === status.startTicks);
}
