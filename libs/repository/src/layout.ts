/** The names of everything in a repository. docs/format.md describes what each holds. */

export const DESCRIPTION_KEYS = ['repository.json', 'repository.copy.json'] as const;
export const INI_NAME = 'pg_rman.ini';
export const RESERVE_KEY = 'reserve';
export const OBJECT_LOCK_KEY = 'lock.json';
export const LOCKED_OBJECTS_KEY = 'locked.json';
export const MIRRORED_WAL_KEY = 'mirrored-wal.json';
export const MIRRORED_BACKUPS_KEY = 'mirrored-backups.json';
export const WAL_FINDINGS_KEY = 'wal-read.json';
/** Only format 1 has this twin, which is the one that version 0.1.0 reads and writes. */
export const SHARED_WAL_FINDINGS_KEY = 'wal-findings.json';
export const SIZE_INDEX_KEY = 'sizes';

export const CATALOG_PREFIX = 'catalog/';
export const RECORD_CACHE_KEY = `${CATALOG_PREFIX}summary`;
export const BACKUPS_PREFIX = 'backups/';
export const LEASES_PREFIX = 'leases/';
export const WAL_PREFIX = 'wal/';
export const HISTORY_PREFIX = 'history/';
export const SAVED_WAL_PREFIX = 'saved-wal/';
export const STREAM_PREFIX = 'stream/';
export const STREAM_MARKS_PREFIX = 'streamed/';
export const EVENTS_PREFIX = 'events/';
export const REVERTS_PREFIX = 'reverts/';
export const GENERATIONS_PREFIX = 'generations/';

/** In the folder of a later generation. It tells a person whose the folder is. */
export const GENERATION_KEY = 'generation.json';

/** The first generation lies at the top. Each later one has this folder, with the same names in it. */
export function generationPrefix(number: number): string {
  return `${GENERATIONS_PREFIX}${number}/`;
}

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

/** The numbers of the revisions of a document, newest first, in a listing of the catalog. */
export function revisionsOf(
  document: 'journal' | 'wal-horizon',
  names: readonly string[],
): number[] {
  return names
    .flatMap((name) => new RegExp(`^${document}\\.(\\d+)\\.json$`).exec(name)?.[1] ?? [])
    .map(Number)
    .sort((a, b) => b - a);
}
