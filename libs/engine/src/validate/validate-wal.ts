import {
  describeGap,
  type SegmentRun,
  type TimelineCoverage,
  type TimelineSummary,
  type Window,
} from '#catalog/windows';
import { PgmusterError, hasCode } from '#common/errors';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { parseSegmentName, segmentNumberOf, segmentStart } from '#postgres/wal/wal-name';
import { readWalFindings, writeWalFindings, type WalFindings } from '#repository/wal/wal-findings';

import type { Operation } from '../operation.js';
import { loadCoverage, summarizeTimelines } from '../history/coverage.js';
import { followWal } from '../wal/follow-wal.js';
import { noteUnlogged } from '../journal/unlogged.js';
import { archiveDirectoryOf } from '../wal/archive-directory.js';
import { lostHistoryError } from '../wal/wal-inventory.js';
import type { WalSource } from '../wal/wal-source.js';
import { judgeJournal } from './validate-journal.js';
import type { ProvenSpan, WalReading } from './wal-reading.js';

/**
 * Reads the WAL along each timeline's history, record by record, and returns the windows. Without
 * `recheck` it reads only what is new, and a gap that a later backup has bridged is only a warning.
 */
export async function validateWal(op: Operation, recheck: boolean): Promise<TimelineSummary[]> {
  return reportWal(op, await readWal(op, recheck));
}

/** The first half, which throws for no damage. */
export async function readWal(op: Operation, recheck: boolean): Promise<WalReading> {
  const { records } = op.repository;
  const [before, { catalog, inventory, timelines }] = await Promise.all([
    readWalFindings(op.repository),
    loadCoverage(op, []),
  ]);
  const proven: ProvenSpan[] = [];

  // Without their second copies, so that rot in the repository is seen.
  const files = new Map(
    [...inventory.files].map(([name, source]): [string, WalSource] => [
      name,
      source.origin === 'archived' ? { name, origin: 'archived' } : source,
    ]),
  );
  // A damaged journal may have lost a change to wal_level = minimal, which a reading notes again.
  const read = recheck || catalog.journal.damaged.length > 0 ? {} : { ...before.read };
  const damaged = new Set<string>();
  const { walSegmentSize } = op.repository.cluster;
  const doubted = before.damaged.map((name) => parseSegmentName(name, walSegmentSize).number);

  for (const { history, windows } of timelines) {
    for (const window of windows) {
      const first = firstUnread(op, history, window, read);
      // What was damaged is looked at again, since a good copy may have come.
      const again = doubted
        .filter((number) => number >= window.first && number <= first && number <= window.last)
        .map((number) => ({ first: Math.max(window.first, number - 1), last: number }));

      for (const run of [...again, { first, last: window.last }]) {
        for (const name of await findDamage(op, files, history, run, proven)) damaged.add(name);
      }
    }
    read[history.timeline] = windows.map(({ first, last }) => ({ first, last }));
  }

  const findings = { read, damaged: [...damaged].sort() };
  if (!op.isReadOnly && JSON.stringify(findings) !== JSON.stringify(before)) {
    await writeWalFindings(op.repository, findings);
  }
  if (findings.damaged.join() !== before.damaged.join()) records.touch();
  return { recheck, inventory, damaged: findings.damaged, proven };
}

/** The second half, which judges the gaps by the catalog as it is now. */
export async function reportWal(
  op: Operation,
  { recheck, inventory, damaged }: WalReading,
): Promise<TimelineSummary[]> {
  // The reading may have added to the journal.
  if (op.repository.capabilities.hasCostlyRequests) await op.repository.records.load();
  const after = await loadCoverage(op, damaged);
  const summaries = await summarizeTimelines(op, after);
  const journalError = await judgeJournal(op, after.catalog);
  reportGaps(op, after.timelines, summaries, recheck);
  const [lost] = inventory.lostHistories(after.catalog);
  if (lost) throw lostHistoryError(lost);
  if (journalError) throw journalError;
  return summaries;
}

/** The last segment that was read is read again, for the record that continues beyond it. */
function firstUnread(
  op: Operation,
  history: History,
  window: Window,
  read: WalFindings['read'],
): number {
  const { walSegmentSize } = op.repository.cluster;
  const inherited = history.ancestors.flatMap(({ timeline, until }) =>
    (read[timeline] ?? []).map(({ first, last }) => ({
      first,
      last: Math.min(last, segmentNumberOf(until, walSegmentSize) - 1),
    })),
  );
  const runs = [...(read[history.timeline] ?? []), ...inherited];

  for (let number = window.first; number <= window.last; number++) {
    const isRead = runs.some(({ first, last }) => first <= number && number <= last);
    if (!isRead) return Math.max(window.first, number - 1);
  }
  return window.last + 1;
}

/** The segments of a run in which a recovery would stop. */
async function findDamage(
  op: Operation,
  files: ReadonlyMap<string, WalSource>,
  history: History,
  run: SegmentRun,
  proven: ProvenSpan[],
): Promise<string[]> {
  const { walSegmentSize } = op.repository.cluster;
  const nameOf = (number: number): string => segmentOnPath(history, number, walSegmentSize);
  const usable = new Map(files);
  const damaged: string[] = [];

  for (let at = run.first; at <= run.last;) {
    const route = {
      files: usable,
      history,
      from: segmentStart(at, walSegmentSize),
      point: { kind: 'end' },
      until: segmentStart(run.last + 1, walSegmentSize),
    } as const;
    try {
      const { outcome, segmentNumber, last } = await followWal(op, route);
      if (last) proven.push({ history, from: route.from, to: last.replayed });
      if (outcome === 'invalid') damaged.push(nameOf(segmentNumber));
      if (outcome === 'unlogged') await noteUnlogged(op.repository, [nameOf(segmentNumber)]);
      at = segmentNumber + 1;
    } catch (error) {
      // The scan is repeated, with the segment mended or left out.
      const name = hasCode(error, 'CORRUPT_DATA', 'WRONG_CLUSTER') && String(error.facts.segment);
      if (!name || !usable.has(name)) throw error;
      if (await storeAgain(op, usable.get(name)!)) continue;
      damaged.push(name);
      usable.delete(name);
    }
  }
  return damaged;
}

/** Replaces a rotten or missing stored segment by the archive directory's copy, if there is one. */
export async function storeAgain(
  op: Operation,
  { name, origin }: Pick<WalSource, 'name' | 'origin'>,
): Promise<boolean> {
  const path = origin === 'archived' ? await archiveDirectoryOf(op)?.locate(name) : undefined;
  if (path === undefined) return false;

  const request = { name, path, origin: 'archived', compress: true } as const;
  const stored = Boolean(
    (await op.pool.run('storeWalFile', request).catch(() => undefined))?.stored,
  );
  if (stored) {
    op.log(
      'warning',
      `${name} was damaged or missing, and has been stored again from "${op.arclogPath}"`,
    );
  }
  return stored;
}

function reportGaps(
  { log }: Operation,
  timelines: readonly TimelineCoverage[],
  summaries: readonly TimelineSummary[],
  strict: boolean,
): void {
  // Each later timeline has its ancestors' gaps too.
  const found = summaries.flatMap(({ timeline, gaps }) => gaps.map((gap) => ({ timeline, gap })));
  for (const [segments, sharers] of Map.groupBy(found, ({ gap }) => describeGap(gap))) {
    const numbers = sharers.map(({ timeline }) => timeline).join(', ');
    const subject = sharers.length === 1 ? `timeline ${numbers} has` : `timelines ${numbers} have`;
    const problem = sharers[0]!.gap.reason ? 'cannot be replayed' : 'is missing or damaged';
    log('warning', `${subject} a gap: ${segments} ${problem}`);
  }

  const broken = summaries.findLast(
    ({ gaps }, i) =>
      (strict && gaps.some(({ reason }) => !reason)) ||
      (timelines[i]!.endsBroken && timelines[i]!.mayBeLive),
  );
  if (!broken) return;

  const gap = broken.gaps.at(-1)!;
  throw new PgmusterError(
    'WAL_GAP',
    `the WAL of timeline ${broken.timeline} has a gap: ${describeGap(gap)}`,
    {
      facts: { timeline: broken.timeline, segment: gap.firstSegment },
      hint: `${gap.reason ? 'The server left changes out of its WAL there, so' : 'Put the WAL into ARCLOG_PATH if you have it, or else'} take a full backup now. "pgmuster show windows" says what can be restored.`,
    },
  );
}
