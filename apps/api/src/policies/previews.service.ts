import { Injectable } from '@nestjs/common';

import type { Selector } from '#common/selector';

import { ClustersService } from '../clusters/clusters.service.js';
import { nextTicks } from './cron.js';
import { governedBy } from './governing.js';
import { PoliciesService } from './policies.service.js';
import type { FleetSettingsDto } from './policy.dto.js';
import type { PolicyPreviewDto, SchedulePreviewDto } from './preview.dto.js';
import { revisionOf } from './revision.js';
import { schedulesOf } from './schedule-times.js';
import { doubtAboutCron, warningsOfFit, warningsOfSchedules } from './warnings.js';

const RUNS_SHOWN = 5;

export function previewSchedule(cron: string, timezone = 'UTC'): SchedulePreviewDto {
  return {
    cron,
    timezone,
    nextRuns: nextTicks(cron, timezone, RUNS_SHOWN).map((at) => new Date(at).toISOString()),
    warning: doubtAboutCron(cron) ?? undefined,
  };
}

/** Says what policies do to the fleet as it is now. */
@Injectable()
export class PolicyPreviews {
  constructor(
    private readonly policies: PoliciesService,
    private readonly clusters: ClustersService,
  ) {}

  async of(name: string, scope: Selector): Promise<PolicyPreviewDto> {
    const [policy, all, clusters] = await Promise.all([
      this.policies.get(name),
      this.policies.all(),
      this.clusters.placements({ selectors: [scope] }),
    ]);
    const governed = governedBy(all, clusters).get(name) ?? [];
    // A token with a selector cannot tell whether a policy governs nothing, or nothing that it sees.
    const canJudgeFit = governed.length > 0 || Object.keys(scope).length === 0;

    return {
      policy,
      revision: revisionOf(policy),
      schedules: schedulesOf(policy).map(({ task, cron, timezone }) => ({
        task,
        ...previewSchedule(cron, timezone),
      })),
      clusters: governed.map(({ cluster, fallback }) => ({
        name: cluster.name,
        fallback: fallback?.name ?? null,
      })),
      warnings: [
        ...warningsOfSchedules(policy),
        ...(canJudgeFit ? warningsOfFit(policy, governed) : []),
      ],
    };
  }

  /** The warnings of each given policy, as they are once all of them have been applied. */
  async warningsOf({ policies = [], prune }: FleetSettingsDto): Promise<Map<string, string[]>> {
    if (policies.length === 0) return new Map();
    const stored = prune ? [] : await this.policies.all();
    const resulting = new Map([...stored, ...policies].map((policy) => [policy.name, policy]));
    const byName = [...resulting.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
    const governed = governedBy(byName, await this.clusters.placements());

    return new Map(
      policies.map((policy) => [
        policy.name,
        [...warningsOfSchedules(policy), ...warningsOfFit(policy, governed.get(policy.name) ?? [])],
      ]),
    );
  }
}
