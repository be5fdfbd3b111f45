import { unlessCorrupt } from '#common/errors';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import type { Repository } from '#repository/repository';

/** For each generation, the latest moment of which it has WAL or a backup; 0 if it has neither. */
export async function activityOf(generations: readonly Repository[]): Promise<Map<number, number>> {
  return new Map(
    await Promise.all(
      generations.map(async (one) => [one.generation, await activeUntil(one)] as const),
    ),
  );
}

async function activeUntil({ wal, stream, records }: Repository): Promise<number> {
  const [catalog, archived, streamed] = await Promise.all([
    records.load(),
    wal.names.survey(),
    stream.names(),
  ]);
  const segments = archived.filter((name) => walFileKind(name) === 'segment');
  const lastOfEach = new Map(segments.map((name) => [timelineOfName(name), name]));
  const times = await Promise.all([
    ...lastOfEach.values().map((name) => unlessCorrupt(wal.writtenAt(name))),
    ...streamed.map(async (name) => (await stream.read(name))?.writtenAt),
  ]);
  // A combine makes a backup without the cluster, so only the time of its content counts.
  const ends = catalog.backups.map((backup) => backup.recovery?.at);
  return [...times, ...ends].reduce<number>((latest, time = 0) => Math.max(latest, time), 0);
}
