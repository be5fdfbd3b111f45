import { lstatSync, readdirSync, readlinkSync, statSync, type Stats } from 'node:fs';
import { join, resolve } from 'node:path';

import { PgmusterError, hasErrno } from '#common/errors';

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
  readonly tablespaces: Tablespace[];
  readonly warnings: string[];
}

export interface ListingRequest {
  readonly pgdata: string;
  readonly tablespaceFolder: string;
  /** Absolute paths of directories to keep empty, such as a repository inside the cluster. */
  readonly emptied: readonly string[];
  /** Paths to leave out, relative to the data directory. */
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

/** Names alone do not tell: the files of pg_xact are numbers too. */
export function isRelationFile(path: string): boolean {
  const slash = path.lastIndexOf('/');
  return RELATION_DIRECTORY.test(path.slice(0, slash)) && RELATION_NAME.test(path.slice(slash + 1));
}

/** Lists what a backup of a running cluster must copy, in a stable order. Blocks the thread. */
export function listCluster(request: ListingRequest): Listing {
  return new ClusterWalk(request).run();
}

class ClusterWalk {
  private readonly listing: Listing = { directories: [], files: [], tablespaces: [], warnings: [] };
  private readonly excluded: ReadonlySet<string>;
  private readonly emptiedInodes: ReadonlySet<string>;
  private tablespaceInodes: ReadonlySet<string> = new Set();

  constructor(private readonly request: ListingRequest) {
    this.excluded = new Set([...EXCLUDED, ...request.excluded]);
    this.emptiedInodes = identitiesOf(request.emptied);
  }

  run(): Listing {
    const { pgdata, tablespaceFolder } = this.request;

    for (const name of this.namesIn('pg_tblspc').filter((entry) => /^\d+$/.test(entry))) {
      const link = join(pgdata, 'pg_tblspc', name);
      const target = unlessVanished(() => readlinkSync(link), 'EINVAL');
      if (target === undefined) continue;
      this.listing.tablespaces.push({ oid: Number(name), location: resolve(link, '..', target) });
    }

    // A tablespace may lie inside the data directory, where it must not be copied a second time.
    this.tablespaceInodes = identitiesOf(
      this.listing.tablespaces.map(({ location }) => join(location, tablespaceFolder)),
    );

    this.walk('');
    return this.listing;
  }

  private namesIn(directory: string): string[] {
    return unlessVanished(() => readdirSync(join(this.request.pgdata, directory)))?.sort() ?? [];
  }

  private walk(directory: string): void {
    const all = this.namesIn(directory);
    const names = RELATION_DIRECTORY.test(directory) ? withoutTransientRelations(all) : all;

    for (const name of names) {
      const path = directory === '' ? name : `${directory}/${name}`;
      if (EXCLUDED_NAME.test(name) || this.excluded.has(path) || path === 'lost+found') continue;

      const stats = this.statOf(path);
      if (!stats) continue;

      if (stats.isFile()) {
        this.listing.files.push({ path, ...fileFields(stats) });
      } else if (EMPTIED.has(path)) {
        this.listing.directories.push({ path, mode: stats.isDirectory() ? modeOf(stats) : 0o700 });
      } else if (stats.isDirectory()) {
        if (this.tablespaceInodes.has(identityOf(stats))) continue;
        this.listing.directories.push({ path, mode: modeOf(stats) });
        if (!this.emptiedInodes.has(identityOf(stats))) this.walk(path);
      } else if (this.listing.tablespaces.some(({ oid }) => path === `pg_tblspc/${oid}`)) {
        this.walkTablespace(path);
      } else if (stats.isSymbolicLink()) {
        this.skipLink(path);
      }
    }
  }

  private walkTablespace(link: string): void {
    const path = `${link}/${this.request.tablespaceFolder}`;
    const stats = this.statOf(path);
    this.listing.directories.push({ path, mode: stats ? modeOf(stats) : 0o700 });
    this.walk(path);
  }

  private skipLink(path: string): void {
    if (/^(base|global|pg_xact|pg_multixact|pg_twophase|pg_commit_ts|pg_tblspc)(\/|$)/.test(path)) {
      throw new PgmusterError('UNSUPPORTED_CLUSTER', `"${path}" is a symbolic link`, {
        facts: { path: join(this.request.pgdata, path) },
        hint: 'A backup without it could not be restored. Move the data back, or use a tablespace.',
      });
    }
    this.listing.warnings.push(`"${path}" is a symbolic link and is not backed up`);
  }

  private statOf(path: string): Stats | undefined {
    // No server starts without its settings, so links to those are backed up as files.
    const look = /^[^/]+\.conf$/.test(path) ? statSync : lstatSync;
    const stats = unlessVanished(() => look(join(this.request.pgdata, path)));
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

function fileFields(stats: Stats): Omit<ClusterFile, 'path'> {
  const [mtime, ctime] = [Math.floor(stats.mtimeMs), Math.floor(stats.ctimeMs)];
  return { size: stats.size, mode: modeOf(stats), inode: stats.ino, mtime, ctime };
}

function modeOf(stats: Stats): number {
  return stats.mode & 0o777;
}

function identityOf(stats: Stats): string {
  return `${stats.dev}:${stats.ino}`;
}

function identitiesOf(paths: readonly string[]): Set<string> {
  const found = paths.map((path) => statSync(path, { throwIfNoEntry: false }));
  return new Set(found.filter((stats) => stats !== undefined).map(identityOf));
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
