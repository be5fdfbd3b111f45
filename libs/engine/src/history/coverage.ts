import type { Catalog } from '#catalog/catalog';
import {
  coverageOf,
  summarizeCoverage,
  type TimelineCoverage,
  type TimelineSummary,
} from '#catalog/windows';
import { segmentOnPath } from '#postgres/wal/timeline';
import { walFileKind } from '#postgres/wal/wal-name';
import { readDamagedSegments } from '#repository/wal/wal-findings';

import { findLivingHistory } from './find-living.js';
import type { Operation } from '../operation.js';
import { streamedBackupEnds } from '../wal/backup-ends.js';
import { availableWal, type WalInventory } from '../wal/wal-inventory.js';
import { writtenAt } from '../wal/wal-source.js';
import { streamedForks, withStreamedTail } from './streamed-tail.js';

type Reading = Pick<Operation, 'repository' | 'arclogPath'>;

export interface Coverage {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly timelines: TimelineCoverage[];
}

/** Goes by names, so it is quick. The segments in `damaged`, and those that end logging, count as missing. */
export async function loadCoverage(
  op: Reading,
  damaged: readonly string[] | Promise<readonly string[]>,
): Promise<Coverage> {
  // An older catalog vouches for no WAL that the inventory lacks.
  const load = async (): Promise<[Catalog, WalInventory]> => [
    await op.repository.records.recent(),
    await availableWal(op),
  ];
  const [[catalog, inventory], found] = await Promise.all([load(), damaged]);
  const { repository } = op;
  const streamed = (await inventory.streamed()).map(({ name }) => name);
  const living = await findLivingHistory(op, catalog, { inventory });
  const segments = new Set(
    [...inventory.files.keys()].filter((name) => walFileKind(name) === 'segment'),
  );
  for (const name of await streamedForks(repository, inventory.histories, streamed)) {
    segments.add(name);
  }
  // Retention may have taken a segment since it was found damaged.
  const broken = [...found.filter((name) => segments.has(name)), ...catalog.journal.unlogged];
  for (const name of broken) segments.delete(name);

  const backupEnds = await streamedBackupEnds(
    repository,
    catalog.backups,
    inventory.histories,
    streamed.filter((name) => !segments.has(name)),
  );

  const timelines: TimelineCoverage[] = [];
  for (const one of coverageOf(
    catalog,
    inventory.histories,
    living,
    { sound: segments, broken, streamed, backupEnds },
    repository.cluster.walSegmentSize,
  )) {
    timelines.push(
      await withStreamedTail(
        repository,
        one,
        one.isLiving ? living.history : one.history,
        streamed,
      ),
    );
  }
  return { catalog, inventory, timelines };
}

/** The recoverable windows and the gaps of each timeline, with what validation has found damaged. */
export async function recoverableWindows(op: Reading): Promise<TimelineSummary[]> {
  return summarizeTimelines(op, await knownCoverage(op));
}

export async function knownCoverage(op: Reading): Promise<Coverage> {
  return loadCoverage(op, readDamagedSegments(op.repository));
}

export async function summarizeTimelines(
  { repository }: Reading,
  { catalog, inventory, timelines }: Coverage,
): Promise<TimelineSummary[]> {
  const { walSegmentSize } = repository.cluster;
  const summaries: TimelineSummary[] = [];

  for (const coverage of timelines) {
    const lastSegments = coverage.windows.map(({ last }) =>
      inventory.files.get(segmentOnPath(coverage.history, last, walSegmentSize)),
    );
    const times = await Promise.all(
      lastSegments.map(async (source) => (source && (await writtenAt(repository, source))) ?? 0),
    );
    summaries.push(summarizeCoverage(catalog, coverage, times, walSegmentSize));
  }
  return summaries;
}
