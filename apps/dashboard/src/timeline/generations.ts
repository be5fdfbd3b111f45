import type { Backup, Cluster } from '../api/client';
import { foldLanes, lanesOf, type Lane } from './model';

export type Generation = Cluster['generations'][number];

export interface NamedLane extends Lane {
  readonly label: string;
  readonly isAbandoned: boolean;
  /** Set once the cluster has been through pg_upgrade. */
  readonly generation?: number;
}

export function nameGeneration({ generation, majorVersion }: Generation): string {
  return `PostgreSQL ${majorVersion}, generation ${generation}`;
}

/** Those beside the cluster's own that can still be restored, newest first. */
export function otherGenerations({ generation, generations }: Cluster): Generation[] {
  return generations
    .filter((one) => one.generation !== generation)
    .filter(({ timelines }) => timelines.some(({ windows }) => windows.length > 0))
    .reverse();
}

/** The cluster's own generation first. Each has its living history, and then the branches that it has left. */
export function namedLanes(cluster: Cluster, backups: readonly Backup[], now: number): NamedLane[] {
  const { generations } = cluster;
  if (generations.length === 0) return lanesIn(cluster, backups, now);

  const isOwn = (one: Generation): number => Number(one.generation === cluster.generation);
  return generations
    .toSorted((a, b) => isOwn(b) - isOwn(a) || b.generation - a.generation)
    .flatMap((one) => {
      const its = backups.filter(({ generation }) => generation === one.generation);
      return lanesIn(one, its, now).map((lane) => ({
        ...lane,
        generation: one.generation,
        label: lane.isAbandoned
          ? `PostgreSQL ${one.majorVersion}: ${lane.label}`
          : nameGeneration(one),
      }));
    });
}

function lanesIn(
  of: Pick<Cluster, 'timelines'>,
  backups: readonly Backup[],
  now: number,
): NamedLane[] {
  const folded = foldLanes(of, lanesOf(of, backups, now));
  if (!folded) return [];
  const { living, abandoned } = folded;
  const label =
    living.timeline > 1 ? `Living history, now timeline ${living.timeline}` : 'Timeline 1';
  return [
    { ...living, label, isAbandoned: false },
    ...abandoned.map((lane) => ({
      ...lane,
      label: `Timeline ${lane.timeline}, abandoned${lane.fork ? `, forked from ${lane.fork.parent}` : ''}`,
      isAbandoned: true,
    })),
  ];
}
