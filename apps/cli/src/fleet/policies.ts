import { stringify } from 'yaml';

import type { AppliedDto, LimitsDto, PolicyDto } from '#api/policies/policy.dto';
import type { PolicyPreviewDto, SchedulePreviewDto } from '#api/policies/preview.dto';
import { formatSelector } from '#common/selector';
import { formatLocalTime } from '#common/time';
import { NAME_PATTERN } from '#workflows/names';

import { usageError } from '../arguments.js';
import { columns } from '../columns.js';
import { labelled } from '../plan-layout.js';
import { runAction } from './actions.js';
import { operand, type FleetCall } from './call.js';
import { describeLimits } from './layout.js';

export function policies(call: FleetCall): Promise<void> {
  return runAction(call, 'policies', {
    list: { operands: 0, run: list },
    show: { operands: 1, run: show },
    preview: { operands: 1, options: ['timezone'], run: preview },
    remove: { operands: 1, options: ['check'], run: remove },
  });
}

async function list({ api, terminal }: FleetCall): Promise<void> {
  const all = await api.list<PolicyDto>('policies');
  terminal.result(all, () =>
    columns(
      ['POLICY', 'FOR', 'SCHEDULES', 'RETENTION'],
      all.map(({ name, cluster, selector = {}, schedules = {}, retention = {} }) => [
        name,
        cluster ?? (formatSelector(selector) || 'every cluster'),
        Object.keys(schedules).join(', ') || '-',
        Object.entries(retention)
          .map(([limit, count]) => `${limit} ${count}`)
          .join(', ') || '-',
      ]),
    ),
  );
}

function read(call: FleetCall): Promise<PolicyPreviewDto> {
  return call.api.call('GET', `policies/${operand(call, 'NAME', 1)}/preview`);
}

/** As a file for "fleet apply", whose revision keeps an edit from undoing somebody else's. */
async function show(call: FleetCall): Promise<void> {
  const { policy, revision } = await read(call);
  const { name, ...spec } = policy;
  call.terminal.result({ name, ...spec, revision }, () =>
    stringify({ policies: { [name]: { revision, ...spec } } }).trimEnd(),
  );
}

/** No name has a space or an at sign, and every cron expression has one. */
async function preview(call: FleetCall): Promise<void> {
  const { operands, options, terminal } = call;
  const [, subject] = operands;
  if (subject !== undefined && !NAME_PATTERN.test(subject)) return previewCron(call, subject);
  if (options.timezone !== undefined) {
    throw usageError('--timezone is for a cron expression; a policy has its own');
  }

  const previewed = await read(call);
  const { schedules, clusters, warnings } = previewed;
  terminal.result(previewed, () =>
    labelled([
      ['governs', clusters.map(({ name }) => name).join(', ') || 'no cluster'],
      ...schedules.map(({ task, nextRuns }) => [task, nextRuns.slice(0, 3).map(local).join(', ')]),
    ]),
  );
  for (const warning of warnings) terminal.log('warning', warning);
}

async function previewCron({ api, options, terminal }: FleetCall, cron: string): Promise<void> {
  const query = new URLSearchParams({ cron, timezone: options.timezone ?? 'UTC' });
  const schedule = await api.call<SchedulePreviewDto>(
    'GET',
    `schedules/preview?${query.toString()}`,
  );
  terminal.result(schedule, () => schedule.nextRuns.map(local).join('\n'));
  if (schedule.warning) terminal.log('warning', schedule.warning);
}

async function remove(call: FleetCall): Promise<void> {
  const { api, options, terminal } = call;
  const { policy, revision, clusters } = await read(call);
  const dryRun = options.check ?? false;
  if (!dryRun) await api.request('DELETE', `policies/${policy.name}?revision=${revision}`, {});

  terminal.result(
    { policy, clusters, dryRun },
    () => `policy ${policy.name}: ${dryRun ? 'would be ' : ''}removed`,
  );
  for (const [next, group] of Map.groupBy(clusters, ({ fallback }) => fallback)) {
    const names = group.map(({ name }) => name).join(', ');
    const governor = next === null ? 'no policy' : `the policy ${next}`;
    terminal.log(
      next === null ? 'warning' : 'notice',
      `${governor} ${dryRun ? 'would govern' : 'now governs'} ${names}`,
    );
  }
}

/** Shows the limits on concurrent work, after changing those that are given. */
export async function limits({ api, options, terminal }: FleetCall): Promise<void> {
  const before = await api.call<LimitsDto>('GET', 'fleet/limits');
  const { perFleet, perHost } = options;
  if (perFleet === undefined && perHost === undefined) {
    return terminal.result(before, () => describeLimits(before));
  }

  const valueOf = (given: number | 'none' | undefined, present?: number): number | undefined =>
    given === 'none' ? undefined : (given ?? present);
  const applied = await api.call<AppliedDto>('POST', 'fleet/apply', {
    limits: { fleet: valueOf(perFleet, before.fleet), perHost: valueOf(perHost, before.perHost) },
    limitsBefore: before,
  });
  terminal.result(applied.limits, () => describeLimits(applied.limits));
}

function local(time: string): string {
  return formatLocalTime(Date.parse(time));
}
