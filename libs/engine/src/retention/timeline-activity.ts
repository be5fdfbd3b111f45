import { hostname } from 'node:os';
import { join } from 'node:path';

import { sourcesOn, type Catalog } from '#catalog/catalog';
import type { TimelineActivity, TrackerInput } from '#catalog/tracker-input';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { historyFileName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import { findLivingHistory } from '../history/find-living.js';
import type { Operation } from '../operation.js';
import { availableWal } from '../wal/wal-inventory.js';
import { writtenAt } from '../wal/wal-source.js';

/**
 * When each timeline was last written to. After a restore, the live one may not have reached the
 * repository yet, so the archive directory and the cluster itself are asked too.
 */
export async function timelineActivity(
  op: Operation,
  catalog: Catalog,
): Promise<Pick<TrackerInput, 'timelines' | 'living'>> {
  const inventory = await availableWal(op);
  const live = new Set<number>();

  for (const pgdata of sourcesOn(catalog, hostname()).slice(0, 1)) {
    const control = await readControlFile(pgdata).catch(() => undefined);
    if (control?.systemIdentifier !== op.repository.cluster.systemIdentifier) continue;

    const name = historyFileName(currentTimeline(control));
    await inventory.add({ name, origin: 'destination', path: join(pgdata, 'pg_wal', name) });
    live.add(currentTimeline(control));
  }

  const segments = [...inventory.files.values()].filter(
    ({ name }) => walFileKind(name) === 'segment',
  );
  segments.sort((a, b) => (a.name < b.name ? -1 : 1));
  const newest = new Map(segments.map((source) => [timelineOfName(source.name), source]));

  const activity: TimelineActivity[] = [];
  for (const history of inventory.histories.values()) {
    const source = newest.get(history.timeline);
    // A timeline whose last segment cannot be read counts as in use.
    const lastWalAt = live.has(history.timeline)
      ? Infinity
      : source
        ? ((await writtenAt(op.repository, source)) ?? Date.now())
        : null;
    activity.push({ history, lastWalAt });
  }
  const { history: living } = await findLivingHistory(op, catalog, { inventory });
  return { timelines: activity, living };
}
