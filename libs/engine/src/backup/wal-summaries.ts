import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { nameOf, type DataBackup } from '#catalog/backup-record';
import { hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import type { BlockChanges } from '#postgres/wal/block-changes';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import { passesThrough, type History } from '#postgres/wal/timeline';
import {
  WAL_SUMMARY_FOLDER,
  parseWalSummaryName,
  type WalSummaryFile,
} from '#postgres/wal/wal-summary';

import type { Operation } from '../operation.js';
import { patienceOf, type BackupSettings } from './backup-settings.js';

interface Coverage {
  readonly files: readonly WalSummaryFile[];
  /** They cover the WAL without a gap up to here. */
  readonly reached: Lsn;
  /** Where the next one begins, after a gap that waiting will not close. */
  readonly resumesAt: Lsn | undefined;
}

/**
 * The blocks that changed from the start of `parent` to `start` along `history`. Undefined,
 * with a notice, unless the server's summaries cover all of that WAL.
 */
export async function summarizedChanges(
  op: Operation,
  settings: BackupSettings,
  parent: DataBackup,
  history: History,
  start: Lsn,
): Promise<BlockChanges | undefined> {
  const folder = join(settings.pgdata, WAL_SUMMARY_FOLDER);
  const scanBecause = (reason: string): undefined => {
    op.log('notice', `scanning the files, because ${reason}`);
  };

  const { files, reached, resumesAt } = await awaitCoverage(op, settings, parent, history, start);
  if (reached < start) {
    return scanBecause(
      resumesAt === undefined
        ? `the server has not summarized the WAL from ${formatLsn(reached)} to ${formatLsn(start)} in time`
        : `no summary covers the WAL from ${formatLsn(reached)} to ${formatLsn(resumesAt)}`,
    );
  }

  // A summary begins at each checkpoint. A copy that went its own way on the timeline has other ones.
  if (files[0]?.start !== parent.wal.start) {
    return scanBecause(`no summary begins at the checkpoint of ${nameOf(parent)}`);
  }

  try {
    const paths = files.map(({ name }) => join(folder, name));
    const changes = await op.pool.run('mergeWalSummaries', paths);
    op.log('info', 'reading only the pages that the WAL summaries name');
    return changes;
  } catch (error) {
    // The server removes old summaries at any time.
    if (!hasCode(error, 'CORRUPT_DATA', 'IO_ERROR', 'PERMISSION_DENIED')) throw error;
    return scanBecause(error.message);
  }
}

/** The time limit starts anew whenever the summarizer gets on. */
async function awaitCoverage(
  op: Operation,
  settings: BackupSettings,
  { wal }: DataBackup,
  history: History,
  start: Lsn,
): Promise<Coverage> {
  let position = -1n;
  let deadline = 0;

  for (let pause = 5; ; pause = Math.min(pause * 1.5, 250)) {
    const names = (await ifExists(readdir(join(settings.pgdata, WAL_SUMMARY_FOLDER)))) ?? [];
    const all = names
      .sort()
      .flatMap((name) => parseWalSummaryName(name) ?? [])
      .filter(
        ({ timeline, end }) => timeline >= wal.timeline && passesThrough(history, timeline, end),
      );
    const coverage = cover(all, wal.start, start);
    if (coverage.reached >= start || coverage.resumesAt !== undefined) return coverage;

    const newest = all.at(-1)?.end ?? 0n;
    if (newest !== position) {
      position = newest;
      deadline = Date.now() + patienceOf(settings);
    }
    if (Date.now() > deadline) return coverage;
    await sleep(pause, undefined, { signal: op.signal });
  }
}

function cover(ascending: readonly WalSummaryFile[], from: Lsn, to: Lsn): Coverage {
  const files: WalSummaryFile[] = [];
  let reached = from;

  for (const file of ascending) {
    if (reached >= to) break;
    if (file.start > reached) return { files, reached, resumesAt: file.start };
    if (file.end <= reached) continue;
    files.push(file);
    reached = file.end;
  }
  return { files, reached, resumesAt: undefined };
}
