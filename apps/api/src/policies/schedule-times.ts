import { hash } from 'node:crypto';

import { parseDuration } from '#common/units';
import { SCHEDULES, type Task } from '#workflows/workflows';

import { ticksOf, type Ticks } from './cron.js';
import type { PolicyDto } from './policy.dto.js';

const DEFAULT_SPREAD = '5m';

/** How long after a tick a cluster starts: always the same, and well before the next tick. */
export function delayOf(policy: PolicyDto, cluster: string, { last, next }: Ticks): number {
  const span = Math.min(parseDuration(policy.spread ?? DEFAULT_SPREAD), (next - last) / 2);
  return Math.floor((span * hash('sha1', cluster, 'buffer').readUInt32LE(0)) / 2 ** 32);
}

export function schedulesOf({
  schedules = {},
  timezone = 'UTC',
}: PolicyDto): Array<{ task: Task; cron: string; timezone: string }> {
  const entries = Object.entries(schedules) as Array<[Task, string | undefined]>;
  return entries.flatMap(([task, cron]) => (cron === undefined ? [] : { task, cron, timezone }));
}

/** A retired cluster has only the runs that let its backups expire. */
export function appliesTo(task: Task, { isRetired }: { isRetired: boolean }): boolean {
  return !isRetired || SCHEDULES.get(task)!.runsWhenRetired === true;
}

export function nextRunOf(
  policy: PolicyDto,
  cluster: { name: string; isRetired: boolean },
): { task: Task; at: string } | null {
  const schedules = schedulesOf(policy).filter(({ task }) => appliesTo(task, cluster));
  const starts = schedules.map(({ task, cron, timezone }) => {
    const ticks = ticksOf(cron, timezone);
    const delay = delayOf(policy, cluster.name, ticks);
    return { task, at: (ticks.last + delay > Date.now() ? ticks.last : ticks.next) + delay };
  });
  const [first] = starts.sort((a, b) => a.at - b.at);
  return first ? { task: first.task, at: new Date(first.at).toISOString() } : null;
}
