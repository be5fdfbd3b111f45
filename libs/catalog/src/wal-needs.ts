import { passesThrough, type History } from '#postgres/wal/timeline';
import { segmentNumberOf, type Segment } from '#postgres/wal/wal-name';

import { holdsData } from './backup-record.js';
import type { Catalog } from './catalog.js';
import { givenUp } from './wal-horizon.js';

/**
 * The dependency tracker's view of WAL: a segment is needed while a recovery from some backup
 * could replay it, unless retention has given it up. In doubt, every segment is needed. A
 * generation that `isSuperseded` awaits no first backup, so its WAL goes with its last one.
 */
export function walNeeds(
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  segmentSize: number,
  held?: ReadonlySet<string>,
  isSuperseded = false,
): (segment: Segment) => boolean {
  const bases = catalog.backups.filter((backup) => backup.mode !== 'archive' && holdsData(backup));
  const ranges = bases.flatMap(({ wal }) => wal ?? []);
  const awaitsBackup = ranges.length === 0 && !isSuperseded;
  if (awaitsBackup || ranges.length < bases.length || catalog.unreadable.length > 0) {
    return () => true;
  }

  const firstNeededOn = (timeline: number): number => {
    const history = histories.get(timeline);
    return ranges
      .filter((range) =>
        history
          ? passesThrough(history, range.timeline, range.stop ?? range.start)
          : range.timeline <= timeline,
      )
      .reduce(
        (first, range) => Math.min(first, segmentNumberOf(range.start, segmentSize)),
        Infinity,
      );
  };

  const isGivenUp = givenUp(catalog, histories, segmentSize, held);
  const known = new Map<number, number>();
  return ({ timeline, number }) => {
    if (!known.has(timeline)) known.set(timeline, firstNeededOn(timeline));
    return number >= known.get(timeline)! && !isGivenUp({ timeline, number });
  };
}
