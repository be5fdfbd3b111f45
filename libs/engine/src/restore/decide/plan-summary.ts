import { summarize } from '#catalog/backup-summary';
import type { RestoreSummary } from '#catalog/restore-summary';
import { formatLsn } from '#postgres/wal/lsn';
import { describePoint } from '#postgres/wal/recovery-target';
import { formatTimestamp } from '#postgres/wal/timestamp';

import type { RestorePlan } from './plan.js';
import type { WayBack } from './way-back.js';

export function summarizePlan(plan: RestorePlan & { wayBack?: WayBack }): RestoreSummary {
  const { chain, replay, destination, wayBack } = plan;
  return {
    pgdata: destination.pgdata,
    overwrites: destination.occupied,
    target: describePoint(plan.request.target.point),
    timeline: plan.history.timeline,
    timelineReason: plan.timelineReason,
    wayBack:
      wayBack?.reason === undefined
        ? undefined
        : { possible: wayBack.keeps !== 'nothing', reason: wayBack.reason },
    port: plan.request.copyPort || undefined,
    configFile: plan.config.mainFile,
    chain: chain.toReversed().map(summarize),
    bytes: chain[0]!.sizes.cluster,
    wal: {
      first: replay.segments[0]!.name,
      last: replay.segments.at(-1)!.name,
      segments: replay.segments.length,
      stopLsn: formatLsn(plan.stopsEarlyAt ?? replay.last!.lsn),
      lastCommit: replay.lastCommit === null ? null : formatTimestamp(replay.lastCommit.time),
    },
    tablespaces: plan.tablespaces.map(({ oid, location }) => ({ oid, location })),
    warnings: plan.warnings,
  };
}
