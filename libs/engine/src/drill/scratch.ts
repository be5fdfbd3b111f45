import { randomBytes } from 'node:crypto';
import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';
import { isProcessAlive, startTicksOf } from '#common/processes';
import { signalServer } from '#postgres/server/postmaster';

const PREFIX = 'pgmuster-drill.';

/** A drill's data directory is named after its owner, so that another run can tell if it is abandoned. */
export function drillDirectory(scratch: string, owner: string): string {
  return join(scratch, PREFIX + owner);
}

export function isDrillName(name: string): boolean {
  return name.startsWith(PREFIX);
}

export function processAsOwner(host: string): string {
  return `${randomBytes(4).toString('hex')}.${process.pid}.${startTicksOf(process.pid)}.on.${host}`;
}

export function isDeadProcess(owner: string, host: string): boolean {
  const [, pid, ticks, ownHost] = /^[0-9a-f]{8}\.(\d+)\.(\d+)\.on\.(.*)$/.exec(owner) ?? [];
  return ownHost === host && !isProcessAlive(Number(pid), ticks);
}

/** Removes what killed drills have left, and returns those directories. */
export async function clearAbandonedDrills(
  scratch: string,
  isAbandoned: (owner: string) => boolean | Promise<boolean>,
): Promise<string[]> {
  const cleared: string[] = [];
  for (const entry of (await ifExists(readdir(scratch, { withFileTypes: true }))) ?? []) {
    const isDrill = entry.isDirectory() && isDrillName(entry.name);
    if (!isDrill || !(await isAbandoned(entry.name.slice(PREFIX.length)))) continue;
    await clearDrill(join(scratch, entry.name));
    cleared.push(join(scratch, entry.name));
  }
  return cleared;
}

/** Ends a drill's server, if it runs, and removes its directory. */
export async function clearDrill(directory: string): Promise<void> {
  // A server that cannot be signalled ends by itself, once it finds its postmaster.pid gone.
  await signalServer(directory, 'SIGQUIT').catch(() => {});
  await rm(directory, { recursive: true, force: true, maxRetries: 5 });
}
