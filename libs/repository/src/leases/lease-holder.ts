import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';

import * as v from 'valibot';

import { isProcessAlive, startTicksOf } from '#common/processes';

export const HolderSchema = v.object({
  host: v.string(),
  /** Process ids mean the same only within one boot and one namespace. */
  space: v.string(),
  pid: v.pipe(v.number(), v.integer(), v.minValue(1)),
  startTicks: v.nullable(v.string()),
});

export type Holder = v.InferOutput<typeof HolderSchema>;

function processSpace(): string {
  try {
    const boot = readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
    return `${boot} ${readlinkSync('/proc/self/ns/pid')}`;
  } catch {
    return '';
  }
}

let self: Holder | undefined;

export function thisProcess(): Holder {
  const { pid } = process;
  return (self ??= { host: hostname(), space: processSpace(), pid, startTicks: startTicksOf(pid) });
}

/** Only a process on this host can be seen to be alive or dead. */
export function stateOf(holder: Holder): 'alive' | 'dead' | 'unknown' {
  const { host, space } = thisProcess();
  if (holder.host !== host || holder.space !== space) return 'unknown';
  return isProcessAlive(holder.pid, holder.startTicks) ? 'alive' : 'dead';
}
