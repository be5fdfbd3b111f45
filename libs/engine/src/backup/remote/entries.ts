import { posix } from 'node:path';

import type { Archive } from '#postgres/client/base-backup';
import { badBackup } from '#postgres/client/wire';
import { CONTROL_FILE } from '#postgres/cluster/control-file';
import { isLeftOut, isRelationFile } from '#postgres/cluster/data-directory';
import { pathOfIncremental } from '#postgres/cluster/incremental-file';
import type { TarEntry } from '#postgres/cluster/tar-reader';
import { isSafePath } from '#repository/packs/manifest';

import { EXTERNAL_FILES, RESTORE_LOG, RESTORE_MARKER } from '../../own-files.js';

export const LABEL_FILE = 'backup_label';

/** A restore acts on these, and would put what lies in the last one outside the data directory. */
const OWN_FILES = [RESTORE_MARKER, RESTORE_LOG, EXTERNAL_FILES];

/** The list of files is kept in memory, at some 400 bytes for each. */
const MAX_ENTRIES = 5_000_000;

export interface EntryRules {
  readonly archives: readonly Archive[];
  /** The folder that this version of PostgreSQL uses inside each tablespace. */
  readonly tablespaceFolder: string;
  /** The paths that the user leaves out. */
  readonly excluded: readonly string[];
}

/** What becomes of an entry. Paths are relative to the data directory. */
export type Placement =
  | { readonly kind: 'directory' | 'file' | 'changes'; readonly path: string }
  | { readonly kind: 'left out'; readonly warning?: string };

/**
 * Decides where each entry of a server's archives belongs. The server is not trusted: whatever is let
 * through lies in the cluster, under a directory that came before it, and is there only once.
 */
export class Entries {
  private readonly kinds = new Map<string, 'directory' | 'file'>();
  private readonly excluded: ReadonlySet<string>;
  /** Where a restore makes links. Only a tablespace's own archive has anything behind one. */
  private readonly links: ReadonlySet<string>;

  constructor(private readonly rules: EntryRules) {
    this.excluded = new Set([...OWN_FILES, ...rules.excluded]);
    this.links = new Set(
      rules.archives.flatMap(({ oid, location }) => (location === null ? [] : `pg_tblspc/${oid}`)),
    );
  }

  has(path: string, kind: 'directory' | 'file'): boolean {
    return this.kinds.get(path) === kind;
  }

  place({ oid }: Archive, { name, kind }: TarEntry): Placement {
    const refused = (problem: string): Error => badBackup(`${JSON.stringify(name)} ${problem}`);
    const root = oid === null ? '.' : `pg_tblspc/${oid}`;
    const sent = oid === null ? name : `${root}/${name}`;
    const isForeign =
      oid === null
        ? this.links.has(name.split('/', 2).join('/')) && !this.links.has(name)
        : name.split('/', 1)[0] !== this.rules.tablespaceFolder;
    if (!isSafePath(name) || isForeign) throw refused('lies outside the cluster');

    if (this.links.has(sent) && kind !== 'file') return { kind: 'left out' };
    // A tablespace that is made during the backup comes back with the WAL.
    if (kind === 'link' && /^pg_tblspc\/\d+$/.test(sent)) return { kind: 'left out' };
    if (kind === 'link' || this.links.has(sent)) throw refused('is a link, or in the place of one');
    if (this.isExcluded(sent)) return { kind: 'left out' };
    if (name.includes('\uFFFD')) {
      const warning = `${JSON.stringify(sent)} has a name that is not UTF-8 and is not backed up`;
      return { kind: 'left out', warning };
    }

    const whole = kind === 'file' ? pathOfIncremental(sent) : undefined;
    const path = whole !== undefined && isRelationFile(whole) ? whole : sent;
    if (this.excluded.has(path)) return { kind: 'left out' };
    // A tablespace that lies in pg_tblspc itself has its folder in two archives.
    if (kind === 'directory' && this.has(path, kind)) return { kind: 'left out' };
    if (this.kinds.has(path)) throw refused('comes twice');
    const parent = posix.dirname(path);
    if (parent !== root && !this.has(parent, 'directory')) throw refused('has no directory');
    if (this.kinds.size === MAX_ENTRIES) throw badBackup(`it has over ${MAX_ENTRIES} files`);

    this.kinds.set(path, kind);
    return { kind: path === sent ? kind : 'changes', path };
  }

  private isExcluded(path: string): boolean {
    // A backup on the host makes these two itself. Here the server's are the right ones.
    if (path === LABEL_FILE || path === CONTROL_FILE) return false;
    for (let part = path; part !== '.'; part = posix.dirname(part)) {
      if (this.excluded.has(part)) return true;
    }
    return isLeftOut(path);
  }
}
