/** The names of everything in a repository. docs/format.md describes what each holds. */

export const DESCRIPTION_KEYS = ['repository.json', 'repository.copy.json'] as const;
export const RESERVE_KEY = 'reserve';

export const CATALOG_PREFIX = 'catalog/';
export const BACKUPS_PREFIX = 'backups/';
export const LEASES_PREFIX = 'leases/';
export const WAL_PREFIX = 'wal/';
export const HISTORY_PREFIX = 'history/';
export const SAVED_WAL_PREFIX = 'saved-wal/';

export function recordKey(id: string, revision: number): string {
  return `${CATALOG_PREFIX}${id}.${revision}.json`;
}

export function backupPrefix(id: string): string {
  return `${BACKUPS_PREFIX}${id}/`;
}

export function manifestKey(id: string, name: string): string {
  return backupPrefix(id) + name;
}

export function packKey(id: string, pack: string): string {
  return `${backupPrefix(id)}${pack}.pack`;
}
