import { constants, getPriority, setPriority } from 'node:os';

/**
 * Lets a process have only the processor time that others leave. Without an id it is the calling
 * thread, since Linux gives each its own priority. It cannot be taken back.
 */
export function giveWay(pid = 0): void {
  try {
    setPriority(pid, Math.max(getPriority(pid), constants.priority.PRIORITY_BELOW_NORMAL));
  } catch {
    // The process has ended already, or the system allows no change. The work is the same.
  }
}
