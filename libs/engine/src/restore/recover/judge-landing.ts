import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import type { LandingSummary } from '#catalog/restore-summary';
import { ifExists } from '#common/files';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { formatLsn, parseLsn } from '#postgres/wal/lsn';
import { parseHistory } from '#postgres/wal/timeline';
import { historyFileName } from '#postgres/wal/wal-name';

import type { PlannedLanding } from '../../restore-marker.js';
import type { ServerReport } from './ask-server.js';

export interface Verdict {
  readonly landing: LandingSummary;
  /** How that differs from the plan, if it does. */
  readonly difference?: string;
}

/** Compares where a recovery ended with where it was to end. `report` is unset if nobody could log in. */
export async function judgeLanding(
  pgdata: string,
  planned: PlannedLanding,
  state: 'promoted' | 'paused' | 'shut down',
  report: ServerReport | undefined,
): Promise<Verdict> {
  const control = await readControlFile(pgdata);
  const own = currentTimeline(control);
  const lastCommit = report?.lastCommit ?? null;

  // A server that has opened wrote where its recovery ended into its timeline's history.
  const text = await ifExists(readFile(join(pgdata, 'pg_wal', historyFileName(own)), 'utf8'));
  const fork =
    state === 'promoted' && own > planned.known
      ? parseHistory(own, text ?? '').ancestors.at(-1)
      : undefined;
  const lsn = fork?.until ?? (report?.lsn ? parseLsn(report.lsn) : control.minRecoveryPoint);
  const timeline = state === 'promoted' ? (fork?.timeline ?? own) : followed(planned, report, own);
  // A server that stops after an LSN does not note the time of a commit there.
  const isAsPlanned = lastCommit !== null && planned.lastCommits?.includes(lastCommit);
  const landing = {
    timeline,
    lsn: formatLsn(lsn),
    lastCommit: isAsPlanned ? planned.lastCommits!.at(-1)! : lastCommit,
  };

  const differences = [
    state === 'promoted' && !fork && 'the server opened without an archive recovery',
    timeline !== planned.timeline &&
      `it followed timeline ${timeline}, and not ${planned.timeline}`,
    // A server that has shut down says only how far its data files had come.
    state !== 'shut down' &&
      lsn < parseLsn(planned.from) &&
      `it stopped at ${landing.lsn}, short of ${planned.from}`,
    planned.to !== null &&
      lsn > parseLsn(planned.to) &&
      `it went on to ${landing.lsn}, past ${planned.to}`,
    lastCommit !== null &&
      planned.lastCommits?.includes(lastCommit) === false &&
      `its last commit is of ${lastCommit}, and not ${planned.lastCommits.at(-1) ?? 'one from before the backup'}`,
  ].filter((difference) => difference !== false);
  return differences.length === 0 ? { landing } : { landing, difference: differences.join('; ') };
}

/** In recovery, the control file may still name a timeline that replay has left. */
function followed(
  planned: PlannedLanding,
  report: ServerReport | undefined,
  reached: number,
): number {
  return Number(report?.targetTimeline) || Math.max(reached, planned.timeline);
}
