import { summarize } from '#catalog/backup-summary';
import type { RestoreSummary } from '#catalog/restore-summary';
import { formatLsn } from '#postgres/lsn';
import { describePoint } from '#postgres/recovery-target';
import { formatTimestamp } from '#postgres/timestamp';

import type { RestorePlan } from './plan.js';

export function summarizePlan(plan: RestorePlan): RestoreSummary {
  const { chain, journey, destination } = plan;
  return {
    pgdata: destination.pgdata,
    overwrites: destination.occupied,
    target: describePoint(plan.request.target.point),
    timeline: plan.history.timeline,
    configFile: plan.config.mainFile,
    chain: chain.toReversed().map(summarize),
    bytes: chain[0]!.sizes.cluster,
    wal: {
      first: journey.segments[0]!.name,
      last: journey.segments.at(-1)!.name,
      segments: journey.segments.length,
      stopLsn: formatLsn(journey.last!.lsn),
      lastCommit: journey.lastCommit === null ? null : formatTimestamp(journey.lastCommit.time),
    },
    tablespaces: plan.tablespaces.map(({ oid, location }) => ({ oid, location })),
    warnings: plan.warnings,
  };
}
