import { hasWalRange, isUsable, type BackupRecord } from '#catalog/backup-record';
import { walNeeds } from '#catalog/wal-needs';
import { mapConcurrently } from '#common/concurrency';
import { hasCode, unlessCorrupt } from '#common/errors';
import { parseSegmentName, walFileKind } from '#postgres/wal/wal-name';
import { byPack } from '#repository/copying/copy-backup';
import { checkPack, copyPack } from '#repository/copying/copy-pack';
import { copyWalFile } from '#repository/copying/copy-wal';
import type { Route } from '#repository/copying/route';
import { BACKUPS_PREFIX, manifestKey } from '#repository/layout';
import { listCatalog } from '#repository/records/catalog-listing';
import { latestOf } from '#repository/records/records';
import { readManifest, type ManifestRef } from '#repository/packs/manifest';
import { readDamagedSegments } from '#repository/wal/wal-findings';

import type { Operation } from '../operation.js';
import { fallbacksFor } from '../fallbacks.js';
import { segmentsOfBackup } from '../wal/backup-segments.js';

interface Mending extends Route {
  readonly done: (what: string) => void;
}

/** Replaces what validation has found damaged, and what is missing, by a mirror's sound copy. Returns what that was. */
export async function mendFromMirrors(
  op: Operation,
  addresses: readonly string[],
): Promise<string[]> {
  const { repository: to, signal, log } = op;
  const mended: string[] = [];
  for (const from of await fallbacksFor(to, addresses, log)) {
    const done = (what: string): void => {
      mended.push(what);
      log('warning', `${what} was damaged or missing, and has been mended from "${from.address}"`);
    };
    const mending = { from, to, signal, advance: () => {}, done };

    await mendRecords(mending);
    const corrupt = (await to.records.load()).backups.filter(({ status }) => status === 'CORRUPT');
    for (const { id, content, logs } of corrupt) {
      for (const part of [content, logs]) {
        if (part) await unlessCorrupt(mendObjects(mending, id, part.manifest));
      }
    }
    await mendWal(mending, corrupt);
  }
  return mended;
}

/** Data without a record has lost it: a purge leaves none. The record comes back to be validated. */
async function mendRecords({ from, to, done }: Mending): Promise<void> {
  const catalog = await to.records.load();
  const orphans = (await to.store.children(BACKUPS_PREFIX)).filter((id) => !catalog.get(id));
  const parents = catalog.backups
    .filter(
      (backup) =>
        backup.mode === 'incremental' && backup.status === 'CORRUPT' && !catalog.parentOf(backup),
    )
    .map(({ parentId }) => parentId!);
  const damaged = catalog.backups.filter(({ problem }) =>
    /^"catalog\/.*" is damaged$/.test(problem ?? ''),
  );
  const ids = new Set([
    ...catalog.unreadable,
    ...orphans,
    ...parents,
    ...damaged.map(({ id }) => id),
  ]);
  if (ids.size === 0) return;

  const theirs = await from.records.load();
  const revisions = new Map(latestOf(await listCatalog(to.store)));
  for (const id of ids) {
    const good = theirs.get(id);
    const isNeeded =
      !orphans.includes(id) ||
      parents.includes(id) ||
      revisions.has(id) ||
      (await to.store.stat(manifestKey(id, 'manifest')));
    if (!good || !isUsable(good) || !isNeeded) continue;
    const revision = (revisions.get(id) ?? 0) + 1;
    if (
      await to.records.place({
        ...good,
        revision,
        status: 'CORRUPT',
        problem: 'its record was lost',
      })
    ) {
      done(`the record of backup ${id}`);
    }
  }
}

async function mendObjects(mending: Mending, id: string, ref: ManifestRef): Promise<void> {
  const { from, to, done } = mending;
  let groups = await unlessCorrupt(readManifest(to, id, ref, { only: 'groups' }));
  if (!groups) {
    const key = manifestKey(id, ref.name);
    const stored = (await from.store.get(key)) ?? Buffer.alloc(0);
    groups = await readManifest(from, id, ref, { only: 'groups' }, stored);
    await to.store.put(key, stored);
    done(`"${key}"`);
  }

  await mapConcurrently(byPack(groups), 4, async ([key, inPack]) => {
    if (await isSound(checkPack(to, key, inPack))) return;
    if (await unlessCorrupt(copyPack(mending, key, inPack))) done(`"${key}"`);
  });
}

async function mendWal(mending: Mending, corrupt: readonly BackupRecord[]): Promise<void> {
  const { from, to, done } = mending;
  const { walSegmentSize } = to.cluster;
  const mend = async (name: string): Promise<void> => {
    mending.signal.throwIfAborted();
    if (await unlessCorrupt(to.wal.read('archived', name))) return;
    const isGood = await unlessCorrupt(from.wal.read('archived', name));
    if (isGood && (await copyWalFile(mending, name, { replace: true }))) done(name);
  };
  await mapConcurrently(await from.wal.historyNames(), 8, mend);

  const [histories, ours, theirs] = await Promise.all([
    to.wal.histories(),
    to.wal.names.all(),
    from.wal.names.all(),
  ]);
  const catalog = await to.records.load();
  const isNeeded = walNeeds(catalog, histories, walSegmentSize);
  const present = new Set(ours);
  const missing = theirs.filter(
    (name) =>
      !present.has(name) &&
      walFileKind(name) !== 'backup' &&
      catalog.backups.length > 0 &&
      isNeeded(parseSegmentName(name, walSegmentSize)),
  );
  const doubted = corrupt
    .filter(hasWalRange)
    .flatMap((backup) => segmentsOfBackup(backup, histories, to.cluster));
  await mapConcurrently(
    [...new Set([...missing, ...doubted, ...(await readDamagedSegments(to))])],
    4,
    mend,
  );
}

async function isSound(check: Promise<void>): Promise<boolean> {
  try {
    await check;
    return true;
  } catch (error) {
    if (hasCode(error, 'CORRUPT_DATA')) return false;
    throw error;
  }
}
