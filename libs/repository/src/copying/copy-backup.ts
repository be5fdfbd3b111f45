import type { BackupRecord } from '#catalog/backup-record';
import { mapConcurrently } from '#common/concurrency';
import { corruptData, hasCode } from '#common/errors';
import type { Log } from '#common/log';

import { backupPrefix, manifestKey, packKey } from '../layout.js';
import { readManifest, writeManifest, type Manifest, type ManifestRef } from '../packs/manifest.js';
import type { GroupRef } from '../packs/page-group.js';
import { isUnlabelled } from '../records/outline.js';
import { copyPack } from './copy-pack.js';
import { reseals, type Route } from './route.js';

const PARALLEL_PACKS = 6;

/** Copies the packs and then the manifests that the destination lacks. Returns the record that describes the copies. */
export async function copyBackupObjects(
  route: Route,
  backup: BackupRecord,
  log: Log,
): Promise<BackupRecord> {
  const { id, content, logs } = backup;
  const present = new Set(await route.to.store.list(backupPrefix(id)));
  if (route.from.isSealed) {
    await copyUnread(route, backup, present);
    return backup;
  }

  const copy = (ref: ManifestRef): Promise<ManifestRef> => copyByManifest(route, id, ref, present);
  const manifest = content && (await copy(content.manifest));
  const ofLogs = await (logs && copy(logs.manifest))?.catch((error: unknown) => {
    if (!hasCode(error, 'CORRUPT_DATA')) throw error;
    log(
      'warning',
      `the server logs of backup ${id} are corrupt, and are left out: ${error.message}`,
    );
  });
  return {
    ...backup,
    content: content && { ...content, manifest: manifest! },
    logs: logs && ofLogs ? { ...logs, manifest: ofLogs } : null,
  };
}

export function byPack(groups: readonly GroupRef[]): Array<[key: string, groups: GroupRef[]]> {
  return [...Map.groupBy(groups, ({ backupId, pack }) => packKey(backupId, pack))];
}

async function copyByManifest(
  route: Route,
  id: string,
  ref: ManifestRef,
  present: ReadonlySet<string>,
): Promise<ManifestRef> {
  const { from, to } = route;
  const key = manifestKey(id, ref.name);
  const stored = (await from.store.get(key)) ?? Buffer.alloc(0);

  if (!reseals(route)) {
    const packs = byPack(await readManifest(from, id, ref, { only: 'groups' }, stored));
    const lacking = packs.filter(([pack]) => !present.has(pack));
    await mapConcurrently(lacking, PARALLEL_PACKS, ([pack, groups]) =>
      copyPack(route, pack, groups),
    );
    await to.store.put(key, stored);
    route.advance(stored.length);
    return ref;
  }

  const [directories, files]: [Manifest['directories'], Manifest['files']] = [[], []];
  const groups = await readManifest(
    from,
    id,
    ref,
    { directory: (one) => directories.push(one), file: (one) => files.push(one) },
    stored,
  );
  // Sealing changes every chunk's checksum, so the packs of an interrupted copy are of no use.
  await mapConcurrently(byPack(groups), PARALLEL_PACKS, async ([pack, inPack]) => {
    const moved = await copyPack(route, pack, inPack);
    for (const group of inPack) Object.assign(group, moved.get(group.offset));
  });
  if (present.has(key)) await to.store.delete([key]);
  return writeManifest(to, id, ref.name, { directories, groups, files });
}

/** Without the key, a listing has to say what belongs to a backup. */
async function copyUnread(
  route: Route,
  backup: BackupRecord,
  present: ReadonlySet<string>,
): Promise<void> {
  const { id, mode } = backup;
  const keys = (await route.from.store.list(backupPrefix(id))).filter(
    (key) => !key.endsWith('.note'),
  );
  const manifest = manifestKey(id, 'manifest');
  const { true: packs = [], false: manifests = [] } = Object.groupBy(
    keys,
    (key) => `${key.endsWith('.pack')}`,
  );
  if (!keys.includes(manifest) && mode !== 'archive' && !isUnlabelled(backup)) {
    throw corruptData(`"${manifest}" is missing`, { object: manifest });
  }
  // Packs alone are those of a backup that is running, or has failed.
  if (manifests.length === 0) return;

  for (const some of [packs, manifests]) {
    const lacking = some.filter((key) => !present.has(key));
    await mapConcurrently(lacking, PARALLEL_PACKS, (key) => copyPack(route, key));
  }
}
