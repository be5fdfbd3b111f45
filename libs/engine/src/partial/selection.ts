import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';
import { databaseFileOf } from '#postgres/cluster/data-directory';
import type { ChainImage } from '#repository/packs/chain-image';

/** The relations that a partial restore has, besides the catalogs that all databases share. */
export interface Selection {
  readonly databases: ReadonlySet<number>;
  /** Unset, those databases are whole. Else they have these files and those that initdb made. */
  readonly filenodes?: ReadonlySet<number>;
}

export function isSelected(selection: Selection, database: number, filenode: number): boolean {
  if (database === 0) return true;
  if (!selection.databases.has(database)) return false;
  return filenode < FIRST_USER_OID || (selection.filenodes?.has(filenode) ?? true);
}

/** The other databases keep their folders and their few other files, which replay expects. */
export function selectFiles({ directories, files }: ChainImage, selection: Selection): ChainImage {
  const selected = files.entries().filter(([path]) => {
    const { database = 0, filenode } = databaseFileOf(path) ?? {};
    return filenode === undefined || isSelected(selection, database, filenode);
  });
  return { directories, files: new Map(selected) };
}

/** These databases, and those from whose files replay copies them. */
export function withTemplates(
  databases: readonly number[],
  templates: ReadonlyMap<number, number>,
): Set<number> {
  const all = new Set(databases);
  for (const database of all) all.add(templates.get(database) ?? database);
  return all;
}
