import { isUsable, nameOf, type BackupRecord, type DataBackup } from '#catalog/backup-record';
import { formatSize, sum } from '#common/units';
import { extentsOf, groupsOf } from '#repository/packs/extents';
import { writeManifest, type ManifestRef, type StoredFile } from '#repository/packs/manifest';
import { pagesIn, type GroupRef } from '#repository/packs/page-group';

import { withObjectLocks } from '../backup/object-locks.js';
import { RunningBackup } from '../backup/running-backup.js';
import { endingWith, trackProgress, type Operation } from '../operation.js';
import { batchSlices, withSources } from '../pool/batches.js';
import { proveChain } from '../restore/build/prove-chain.js';
import { COMBINE_LEASE, failInterrupted } from '../retention/leftovers.js';
import { chainToCombine } from './source.js';

export interface CombineRequest {
  /** The newest FULL or INCR that passes is combined. */
  readonly select?: (backup: BackupRecord) => boolean;
  readonly compress: boolean;
  readonly requestId?: string;
}

export interface CombinePlan {
  /** Newest first. */
  readonly chain: readonly DataBackup[];
  /** A FULL that holds the chain's state already, so that there is nothing to do. */
  readonly existing: BackupRecord | undefined;
}

export async function planCombine(op: Operation, request: CombineRequest): Promise<CombinePlan> {
  const catalog = await op.repository.records.load();
  const chain = chainToCombine(catalog, request.select);
  const tip = chain[0]!;
  return {
    chain,
    existing: tip.mode === 'full' ? tip : catalog.syntheticFullsOf(tip.id).find(isUsable),
  };
}

/** Makes a synthetic FULL from a chain, up to DONE. It only reads the chain. */
export async function combine(outer: Operation, request: CombineRequest): Promise<BackupRecord> {
  const { leases } = outer.repository;
  await using lease = await leases.acquire(COMBINE_LEASE);
  await failInterrupted(outer, ({ combined }) => combined !== null);

  const { chain, existing } = await planCombine(outer, request);
  const tip = chain[0]!;
  if (existing) {
    outer.log('info', `there is nothing to combine: ${nameOf(existing)} holds that state`);
    return existing;
  }

  await using hold = await leases.acquire({
    operation: 'combine',
    holds: chain.map(({ id }) => id),
  });
  const op = endingWith(outer, lease.lost, hold.lost);
  op.pool.warmUp();
  await proveChain(op, chain, true);

  const backup = await RunningBackup.beginFrom(op, tip, {
    compressed: request.compress,
    requestId: request.requestId ?? null,
  });
  try {
    op.log('info', `combining ${chain.length} backups, up to ${nameOf(tip)}`);
    const { manifest, stored } = await mergeChain(op, backup.record, chain);

    op.signal.throwIfAborted();
    await hold.assertHeld();
    await backup.update({
      status: 'DONE',
      combined: { ...backup.record.combined!, endedAt: Date.now() },
      wal: tip.wal,
      recovery: tip.recovery,
      content: { ...tip.content, manifest },
      sizes: { cluster: tip.sizes.cluster, readData: tip.sizes.cluster, readWal: 0, stored },
    });
    op.log('info', `${nameOf(backup.record)} is complete, with ${formatSize(stored)} stored`);
  } catch (error) {
    await backup.fail(error);
    throw error;
  }
  return await withObjectLocks(op, backup.record);
}

async function mergeChain(
  op: Operation,
  { id: backupId, compressed: compress }: BackupRecord,
  backups: readonly DataBackup[],
): Promise<{ manifest: ManifestRef; stored: number }> {
  const image = await op.source.files(backups);
  const chain = backups.map(({ id }) => id);
  const filled = [...image.files.values()].filter(({ size }) => size > 0);
  const advance = trackProgress(
    op,
    'combine',
    sum(filled, ({ size }) => size),
  );

  // The files keep their stamps, by which a later INCR passes over those that are unchanged.
  const files = new Map(
    image.files.values().map((file): [string, StoredFile] => [file.path, { ...file, pieces: [] }]),
  );
  const groups = await op.pool.mapReading(
    batchSlices(filled),
    op.signal,
    (batch) => extentsOf(groupsOf(batch.map((slice) => withSources(slice, ''))), 'whole'),
    async (batch): Promise<GroupRef> => {
      const slices = batch.map((slice) => withSources(slice, slice.file.path));
      const group = await op.pool.run('mergeSlices', { backupId, compress, chain, slices });

      let firstSlot = 0;
      for (const { path, number, length } of slices) {
        files.get(path)!.pieces.push({ slice: number, group, firstSlot, count: pagesIn(length) });
        firstSlot += pagesIn(length);
      }
      advance(sum(slices, ({ length }) => length));
      return group;
    },
  );

  const packBytes = await op.pool.runOnEach('commitPacks', undefined);
  const manifest = await writeManifest(op.repository, backupId, 'manifest', {
    directories: [...image.directories],
    groups,
    files: [...files.values()],
  });
  return { manifest, stored: sum(packBytes, (bytes) => bytes) + manifest.size };
}
