import type { BackupRecord, FinishedBackup } from '#catalog/backup-record';
import { inRuns } from '#common/concurrency';
import { corruptData } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';
import { segmentOnPath } from '#postgres/wal/timeline';
import { extentsOf } from '#repository/packs/extents';
import { readManifest, type ManifestRef } from '#repository/packs/manifest';

import { trackProgress, type Operation } from '../operation.js';
import { historyOfBackup, segmentsOfBackup } from '../wal/backup-segments.js';
import { followWal } from '../wal/follow-wal.js';
import type { WalInventory } from '../wal/wal-inventory.js';
import type { WalSource } from '../wal/wal-source.js';

/** Throws CORRUPT_DATA unless the manifest and every chunk that it leads to are as written. */
export async function verifyManifest(
  op: Operation,
  backup: BackupRecord,
  manifest: ManifestRef,
): Promise<void> {
  // Once it has been parsed whole, its checksum says all that parsing it again would.
  const only = backup.status === 'OK' ? 'groups' : undefined;
  const groups = await readManifest(op.repository, backup.id, manifest, { only });
  const advance = trackProgress(op, 'verify', groups.length === 0 ? 0 : backup.sizes.stored);

  let verified = 0;
  // What is fetched ahead from a bucket stays in memory until its run has ended.
  const runs = inRuns(groups, op.repository.capabilities.hasCostlyRequests ? 1 : 8);
  await op.pool.mapReading(
    runs,
    op.signal,
    (run) => extentsOf(run, 'whole'),
    async (run) => {
      const bytes = await op.pool.run('verifyGroups', {
        groups: run,
        sample: backup.status !== 'OK',
      });
      verified += bytes;
      advance(bytes);
    },
  );
  // The stored size also counts the manifest and swept WAL.
  advance(Math.max(0, backup.sizes.stored - verified));
}

/** In format 2, the remote backup of a standby may end in a segment that is stored only in pieces. */
async function withStreamedEnd(
  { repository }: Operation,
  backup: FinishedBackup,
  { files, histories }: WalInventory,
): Promise<ReadonlyMap<string, WalSource>> {
  const name = segmentsOfBackup(backup, histories, repository.cluster).at(-1)!;
  if (files.has(name) || repository.format === 1) return files;
  // In this order, since a stream removes the pieces after it has stored the whole.
  const isStreamed = (await repository.stream.names()).includes(name);
  if (!isStreamed && (await repository.wal.storedSize(name)) === undefined) return files;
  return new Map(files).set(name, { name, origin: isStreamed ? 'streamed' : 'archived' });
}

/** Throws CORRUPT_DATA unless a recovery could read every record of the backup's own WAL range. */
export async function verifyOwnWal(
  op: Operation,
  backup: FinishedBackup,
  inventory: WalInventory,
): Promise<void> {
  const { start, stop } = backup.wal;
  if (stop <= start) return;

  const history = historyOfBackup(backup, inventory.histories);
  const route = {
    files: await withStreamedEnd(op, backup, inventory),
    history,
    from: start,
    point: { kind: 'end' },
    until: stop,
  } as const;
  let replay = await followWal(op, route);
  // Such WAL is whole. That no recovery gets through it is for the windows to say.
  while (replay.outcome === 'unlogged') {
    replay = await followWal(op, { ...route, from: replay.last!.end });
  }
  const { outcome, segmentNumber, last } = replay;

  // A switch that closes no segment reports the start of the next, which need not exist yet.
  const { walSegmentSize } = op.repository.cluster;
  if (outcome === 'until' || BigInt(segmentNumber) * BigInt(walSegmentSize) >= stop) return;

  const segment = segmentOnPath(history, segmentNumber, walSegmentSize);
  const problem =
    outcome === 'missing' ? 'is missing' : `is invalid after ${formatLsn(last?.end ?? start)}`;
  throw corruptData(`the WAL segment ${segment} ${problem}`, { segment });
}
