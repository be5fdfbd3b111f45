import { dirname } from 'node:path/posix';

import { sum } from '#common/units';
import { walFileKind } from '#postgres/wal/wal-name';
import { BACKUPS_PREFIX, WAL_PREFIX, backupPrefix } from '#repository/layout';
import { archivedKey } from '#repository/wal/wal-names';
import type { ObjectStore } from '#storage/object-store';
import { sizesUnder } from '#storage/sizes';

import type { RepositoryObservation } from './observe-repository.js';

/** When more folders than this have changed, one listing of them all takes fewer requests. */
const MAX_SINGLE_LISTINGS = 16;

/** Measures what a repository's backups and WAL take. Only the folders that have changed are listed again. */
export class StoredSize {
  private folders = new Map<string, { content: string; bytes: number }>();

  async measure(store: ObjectStore, { coverage }: RepositoryObservation): Promise<number> {
    const contents = new Map(
      coverage.catalog.backups
        .filter(({ content, logs, status }) => content ?? logs ?? status === 'ERROR')
        .map(({ id, revision }) => [backupPrefix(id), String(revision)]),
    );
    const segments = [...coverage.inventory.files.values()]
      .filter(({ name, origin }) => origin === 'archived' && walFileKind(name) === 'segment')
      .map(({ name }) => archivedKey(name));
    for (const [folder, keys] of Map.groupBy(segments, folderOf)) {
      contents.set(folder, `${keys.length} ${keys[0]}`);
    }

    const changed = [...contents.keys()].filter(
      (folder) => this.folders.get(folder)?.content !== contents.get(folder),
    );
    const listed = new Map<string, number>();
    const prefixes = changed.length > MAX_SINGLE_LISTINGS ? [BACKUPS_PREFIX, WAL_PREFIX] : changed;
    for (const prefix of prefixes) {
      for (const [key, size] of await sizesUnder(store, prefix)) {
        listed.set(folderOf(key), (listed.get(folderOf(key)) ?? 0) + size);
      }
    }

    this.folders = new Map(
      [...contents].map(([folder, content]) => {
        const known = this.folders.get(folder);
        return [
          folder,
          known?.content === content ? known : { content, bytes: listed.get(folder) ?? 0 },
        ];
      }),
    );
    return sum(this.folders.values(), ({ bytes }) => bytes);
  }
}

function folderOf(key: string): string {
  return `${dirname(key)}/`;
}
