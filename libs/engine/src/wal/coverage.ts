import type { Catalog } from '#catalog/catalog';
import {
  coverageOf,
  summarizeCoverage,
  type TimelineCoverage,
  type TimelineSummary,
} from '#catalog/windows';
import { segmentOnPath } from '#postgres/timeline';
import { walFileKind } from '#postgres/wal-name';
import { readWalFindings } from '#repository/wal-findings';

import type { Operation } from '../operation.js';
import { availableWal, type WalInventory } from './wal-inventory.js';
import { writtenAt } from './wal-source.js';

type Reading = Pick<Operation, 'repository' | 'arclogPath'>;

export interface Coverage {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly timelines: TimelineCoverage[];
}

/** Goes by names, so it is quick. The segments in `damaged` count as missing. */
export async function loadCoverage(op: Reading, damaged: readonly string[]): Promise<Coverage> {
  const catalog = await op.repository.records.load();
  const inventory = await availableWal(op);
  const segments = new Set(
    [...inventory.files.keys()].filter((name) => walFileKind(name) === 'segment'),
  );
  for (const name of damaged) segments.delete(name);
  return {
    catalog,
    inventory,
    timelines: coverageOf(
      catalog,
      inventory.histories,
      segments,
      op.repository.cluster.walSegmentSize,
    ),
  };
}

/** The recoverable windows and the gaps of each timeline, with what validation has found damaged. */
export async function recoverableWindows(op: Reading): Promise<TimelineSummary[]> {
  return summarizeTimelines(op, await knownCoverage(op));
}

export async function knownCoverage(op: Reading): Promise<Coverage> {
  return loadCoverage(op, (await readWalFindings(op.repository.store)).damaged);
}

export async function summarizeTimelines(
  { repository }: Reading,
  { inventory, timelines }: Coverage,
): Promise<TimelineSummary[]> {
  const { walSegmentSize } = repository.cluster;
  const summaries: TimelineSummary[] = [];

  for (const coverage of timelines) {
    const lastSegments = coverage.windows.map(({ last }) =>
      inventory.files.get(segmentOnPath(coverage.history, last, walSegmentSize))!,
    );
    const times = await Promise.all(
      lastSegments.map(async (source) => (await writtenAt(repository, source)) ?? 0),
    );
    summaries.push(summarizeCoverage(coverage, times, walSegmentSize));
  }
  return summaries;
}
