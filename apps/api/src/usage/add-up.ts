import { withTotal, type Space } from '#catalog/space';
import { sum } from '#common/units';

import type { ClusterUsageDto, DayUsageDto, SpaceDto, UsageDto } from './usage.dto.js';

/** A day's last measurement of a repository, or of a mirror if that has a name. */
export interface Sample extends Space {
  readonly cluster: string;
  readonly mirror: string;
  readonly day: string;
  readonly measuredAt: Date;
}

export interface Subject {
  readonly name: string;
  readonly mirrors: readonly string[];
}

/**
 * `samples` are in the order of their days. They include the last one of each place from before
 * `firstDay`, which that day's growth is counted from.
 */
export function addUp(
  subjects: readonly Subject[],
  samples: readonly Sample[],
  firstDay: string,
): UsageDto {
  const places = new Set(
    subjects.flatMap(({ name, mirrors }) =>
      ['', ...mirrors].map((mirror) => placeOf({ cluster: name, mirror })),
    ),
  );
  const relevant = samples.filter((sample) => places.has(placeOf(sample)));
  const ofCluster = Map.groupBy(relevant, ({ cluster }) => cluster);
  const { days, latest } = walk(relevant, firstDay);
  return {
    ...spaceOf(latest),
    growthBytes: growthOver(days),
    clusters: subjects.map((one) => clusterOf(one, ofCluster.get(one.name) ?? [], firstDay)),
    days,
  };
}

function clusterOf(
  { name, mirrors }: Subject,
  samples: readonly Sample[],
  firstDay: string,
): ClusterUsageDto {
  const { days, latest } = walk(samples, firstDay);
  const at = (place: string): Sample | undefined => latest.find(({ mirror }) => mirror === place);
  return {
    name,
    measuredAt: at('')?.measuredAt.toISOString() ?? null,
    ...spaceOf(latest),
    growthBytes: growthOver(days),
    mirrors: mirrors.map((mirror) => ({
      name: mirror,
      measuredAt: at(mirror)?.measuredAt.toISOString() ?? null,
      ...total(latest.filter((sample) => sample.mirror === mirror)),
    })),
  };
}

/** A place keeps its last size on a day without a measurement. Its first measurement is no growth. */
function walk(
  samples: readonly Sample[],
  firstDay: string,
): { days: DayUsageDto[]; latest: Sample[] } {
  const latest = new Map<string, Sample>();
  const days: DayUsageDto[] = [];
  for (const [day, measured] of Map.groupBy(samples, (sample) => sample.day)) {
    let growthBytes: number | null = null;
    for (const sample of measured) {
      const before = latest.get(placeOf(sample));
      if (before) growthBytes = (growthBytes ?? 0) + bytesOf(sample) - bytesOf(before);
      latest.set(placeOf(sample), sample);
    }
    if (day >= firstDay) days.push({ day, ...spaceOf([...latest.values()]), growthBytes });
  }
  return { days, latest: [...latest.values()] };
}

function growthOver(days: readonly DayUsageDto[]): number | null {
  const known = days.flatMap(({ growthBytes }) => growthBytes ?? []);
  return known.length === 0 ? null : sum(known, (bytes) => bytes);
}

function spaceOf(samples: readonly Sample[]): SpaceDto & { mirrorBytes: number } {
  return {
    ...total(samples.filter(({ mirror }) => mirror === '')),
    mirrorBytes: total(samples.filter(({ mirror }) => mirror !== '')).totalBytes,
  };
}

function total(samples: readonly Space[]): SpaceDto {
  return withTotal({
    backupBytes: sum(samples, ({ backupBytes }) => backupBytes),
    walBytes: sum(samples, ({ walBytes }) => walBytes),
    otherBytes: sum(samples, ({ otherBytes }) => otherBytes),
  });
}

function bytesOf(space: Space): number {
  return withTotal(space).totalBytes;
}

function placeOf({ cluster, mirror }: Pick<Sample, 'cluster' | 'mirror'>): string {
  return `${cluster} ${mirror}`;
}
