import type { BackupRecord } from '#catalog/backup-record';
import { summarize, type BackupSummary } from '#catalog/backup-summary';
import { currentGeneration, type GenerationSummary } from '#catalog/generations';
import type { TimelineSummary } from '#catalog/windows';
import { formatIsoTime } from '#common/time';
import type { Repository } from '#repository/repository';

export function summarizeGeneration(
  { generation, cluster, description }: Repository,
  timelines: readonly TimelineSummary[],
): GenerationSummary {
  const { turns } = description!;
  const since = turns.findLast((turn) => turn.generation === generation)?.at;
  return {
    generation,
    majorVersion: cluster.majorVersion,
    systemIdentifier: String(cluster.systemIdentifier),
    since: since === undefined ? null : formatIsoTime(since),
    current: currentGeneration(turns) === generation,
    timelines: [...timelines],
  };
}

/** With its generation, if the repository has several. */
export function summarizeIn(
  { generation, hasGenerations }: Repository,
  backup: BackupRecord,
): BackupSummary {
  return { ...summarize(backup), ...(hasGenerations && { generation }) };
}
