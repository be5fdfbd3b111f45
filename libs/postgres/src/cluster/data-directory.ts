import { constants, lstatSync, readdirSync, readlinkSync, statSync, type Stats } from 'node:fs';
import { join, resolve } from 'node:path';

import { PgmusterError, hasErrno } from '#common/errors';
import { LOST_AND_FOUND, mayAccess } from '#common/files';

import { CONTROL_FILE } from './control-file.js';

export const PAGE_SIZE = 8192;

/** Equal values show that a file was not written in between. */
export interface FileStamp {
  readonly inode: number;
  readonly mtime: number;
  readonly ctime: number;
}

export interface ClusterFile extends FileStamp {
  /** Relative to the data directory; tablespaces appear under `pg_tblspc/OID`. */
  readonly path: string;
  readonly size: number;
  readonly mode: number;
}

export interface ClusterDirectory {
  readonly path: string;
  readonly mode: number;
}

export interface Tablespace {
  readonly oid: number;
  readonly location: string;
}

export interface Listing {
  readonly directories: ClusterDirectory[];
  readonly files: ClusterFile[];
  readonly warnings: string[];
}

/** Where the parts of a cluster are read from: their own places, or those of a snapshot. */
export interface ClusterRoots {
  /** Undefined when only tablespaces are wanted. */
  readonly pgdata: string | undefined;
  readonly tablespaces: readonly Tablespace[];
}

export interface ListingRequest extends ClusterRoots {
  readonly tablespaceFolder: string;
  /** Directories to keep empty, such as a repository inside the cluster. */
  readonly emptied: readonly string[];
  /** Paths to leave out. Like those, they are relative to the data directory. */
  readonly excluded: readonly string[];
}

/** The server rebuilds what these hold, or must not find it after a restore. */
const EMPTIED = new Set([
  'pg_wal',
  'pg_stat_tmp',
  'pg_replslot',
  'pg_dynshmem',
  'pg_notify',
  'pg_serial',
  'pg_snapshots',
  'pg_subtrans',
]);

/** The backup adds a label of its own, and copies the control file last. */
const EXCLUDED = [
  'postgresql.auto.conf.tmp',
  'current_logfiles.tmp',
  'backup_label',
  'tablespace_map',
  'backup_manifest',
  'postmaster.pid',
  'postmaster.opts',
  CONTROL_FILE,
];

const EXCLUDED_NAME = /^(pg_internal\.init|pgsql_tmp|\.DS_Store$)/;
const RELATION_DIRECTORY = /^(global|base\/\d+|pg_tblspc\/\d+\/PG_[^/]+\/\d+)$/;
const RELATION_NAME = /^(t\d+_)?(\d+)(?:_(fsm|vm|init))?(?:\.\d+)?$/;

/** Whether no backup holds what is at this path, because the server rebuilds it or must not find it. */
export function isLeftOut(path: string): boolean {
  const names = path.split('/');
  return (
    EXCLUDED.includes(path) ||
    (names.length > 1 && EMPTIED.has(names[0]!)) ||
    names.some((name) => EXCLUDED_NAME.test(name) || name === LOST_AND_FOUND)
  );
}

/** Names alone do not tell: the files of pg_xact are numbers too. */
export function isRelationFile(path: string): boolean {
  const slash = path.lastIndexOf('/');
  return RELATION_DIRECTORY.test(path.slice(0, slash)) && RELATION_NAME.test(path.slice(slash + 1));
}

/** Whether a cluster cannot do without what is at this path. */
export function isEssential(path: string): boolean {
  return /^(base|global|pg_xact|pg_multixact|pg_twophase|pg_commit_ts|pg_tblspc)(\/|$)/.test(path);
}

const SERVER_NAME =
  /^([0-9A-F]+|PG_VERSION|PG_\d+_\d+|base|global|members|offsets|archive_status|summaries|pg_(?!log$)[a-z_]+(\.map)?|postgresql(\.auto)?\.conf)$/;

/** Whether the server made what is at this path, and not someone who left it among the server's files. */
export function isServersOwn(path: string): boolean {
  return path.split('/').every((name) => SERVER_NAME.test(name) || RELATION_NAME.test(name));
}

/** Whether a backup can read a file, or list a directory. */
export function isReadable(path: string, stats: Stats): boolean {
  return mayAccess(path, constants.R_OK | (stats.isDirectory() ? constants.X_OK : 0));
}

/** The tablespaces that a data directory links to. */
export function readTablespaces(pgdata: string): Tablespace[] {
  const links = join(pgdata, 'pg_tblspc');
  return readdirSync(links)
    .filter((name) => /^\d+$/.test(name))
    .flatMap((name) => {
      const target = unlessVanished(() => readlinkSync(join(links, name)), 'EINVAL');
      return target === undefined ? [] : [{ oid: Number(name), location: resolve(links, target) }];
    });
}

/** The absolute path from which a listed path is read. */
export function locate({ pgdata, tablespaces }: ClusterRoots, path: string): string {
  const [, oid, rest] = /^pg_tblspc\/(\d+)(\/.*)$/s.exec(path) ?? [];
  const tablespace =
    oid === undefined ? undefined : tablespaces.find((entry) => entry.oid === Number(oid));
  // A location whose name is not UTF-8 can be reached only through its link.
  const viaLink = !tablespace || (pgdata !== undefined && tablespace.location.includes('\uFFFD'));
  return viaLink ? `${pgdata}/${path}` : tablespace.location + rest;
}

/** Lists what a backup of a running cluster must copy, in a stable order. Blocks the thread. */
export function listCluster(request: ListingRequest): Listing {
  return new ClusterWalk(request).run();
}

class ClusterWalk {
  private readonly listing: Listing = { directories: [], files: [], warnings: [] };
  private readonly excluded: ReadonlySet<string>;
  private readonly owner: number | undefined;

  constructor(private readonly request: ListingRequest) {
    this.excluded = new Set([...EXCLUDED, ...request.excluded]);
    this.owner = request.pgdata === undefined ? undefined : statSync(request.pgdata).uid;
  }

  run(): Listing {
    const { pgdata, tablespaces, tablespaceFolder } = this.request;
    if (pgdata !== undefined) this.walk('');

    for (const { oid } of tablespaces) {
      const path = `pg_tblspc/${oid}/${tablespaceFolder}`;
      const stats = this.statOf(path);
      this.listing.directories.push({ path, mode: stats ? modeOf(stats) : 0o700 });
      this.walk(path);
    }
    return this.listing;
  }

  private walk(directory: string): void {
    const all = unlessVanished(() => readdirSync(locate(this.request, directory)))?.sort() ?? [];
    const names = RELATION_DIRECTORY.test(directory) ? withoutTransientRelations(all) : all;

    for (const name of names) {
      const path = directory === '' ? name : `${directory}/${name}`;
      if (EXCLUDED_NAME.test(name) || this.excluded.has(path) || name === LOST_AND_FOUND) continue;

      const stats = this.statOf(path);
      if (!stats) continue;

      if (!this.request.emptied.includes(path) && this.isForeignAndClosed(path, stats)) {
        this.listing.warnings.push(
          `"${path}" is another user's and cannot be read, so it is not backed up`,
        );
      } else if (stats.isFile()) {
        this.listing.files.push(describeFile(path, stats));
      } else if (EMPTIED.has(path) || this.request.emptied.includes(path)) {
        this.listing.directories.push({ path, mode: stats.isDirectory() ? modeOf(stats) : 0o700 });
      } else if (stats.isDirectory()) {
        this.listing.directories.push({ path, mode: modeOf(stats) });
        this.walk(path);
      } else if (stats.isSymbolicLink() && !/^pg_tblspc\/\d+$/.test(path)) {
        this.skipLink(path);
      }
    }
  }

  /** The server cannot read such a file either, so it does not need it. */
  private isForeignAndClosed(path: string, stats: Stats): boolean {
    if (stats.uid === this.owner || stats.isSymbolicLink() || isServersOwn(path)) return false;
    return !isReadable(locate(this.request, path), stats);
  }

  private skipLink(path: string): void {
    if (isEssential(path)) {
      throw new PgmusterError('UNSUPPORTED_CLUSTER', `"${path}" is a symbolic link`, {
        facts: { path: locate(this.request, path) },
        hint: 'A backup without it could not be restored. Move the data back, or use a tablespace.',
      });
    }
    this.listing.warnings.push(`"${path}" is a symbolic link and is not backed up`);
  }

  private statOf(path: string): Stats | undefined {
    // No server starts without its settings, so links to those are backed up as files.
    const look = /^[^/]+\.conf$/.test(path) ? statSync : lstatSync;
    const stats = unlessVanished(() => look(locate(this.request, path)));
    if (!stats && path.includes('\uFFFD')) {
      this.listing.warnings.push(`"${path}" has a name that is not UTF-8 and is not backed up`);
    }
    return stats;
  }
}

/** Drops temporary relations, and of unlogged ones all but the init fork that resets them. */
function withoutTransientRelations(names: readonly string[]): string[] {
  const unlogged = new Set(names.filter((name) => name.endsWith('_init')));

  return names.filter((name) => {
    const [, temporary, relation, fork] = RELATION_NAME.exec(name) ?? [];
    return !temporary && (fork === 'init' || !unlogged.has(`${relation}_init`));
  });
}

export function describeFile(path: string, stats: Stats): ClusterFile {
  const mtime = Math.floor(stats.mtimeMs);
  const ctime = Math.floor(stats.ctimeMs);
  return { path, size: stats.size, mode: modeOf(stats), inode: stats.ino, mtime, ctime };
}

function modeOf(stats: Stats): number {
  return stats.mode & 0o777;
}

/** Files come and go under a running server; replaying the backup's WAL settles them. */
function unlessVanished<T>(look: () => T, ...alsoAbsent: string[]): T | undefined {
  try {
    return look();
  } catch (error) {
    if (hasErrno(error, 'ENOENT', ...alsoAbsent)) return undefined;
    throw error;
  }
}

/** For a file in a database's folder: that database's OID, 0 in global/, and the filenode of a relation's file. */
export function databaseFileOf(path: string): { database: number; filenode?: number } | undefined {
  const match =
    /^(?:global|(?:base|pg_tblspc\/\d+\/[^/]+)\/(\d+))\/(?:(\d+)(?:_[a-z]+)?(?:\.\d+)?|[^/]+)$/.exec(
      path,
    );
  if (!match) return undefined;
  return { database: Number(match[1] ?? 0), filenode: match[2] ? Number(match[2]) : undefined };
}
