import { glob, readFile, realpath, stat } from 'node:fs/promises';
import { delimiter, dirname, join } from 'node:path';

import { handOverTo, runningAsRoot, type Owner } from '#common/files';

import { runProgram } from './pg-ctl.js';

export interface Programs {
  /** The folder with pg_ctl. */
  readonly pgBin: string;
  readonly majorVersion: number;
}

/**
 * Looks for PostgreSQL's programs where the directory's server last ran from, where Debian and Red
 * Hat put them, and on PATH. Returns those of the version if there are any, and else the first.
 */
export async function findPrograms(
  majorVersion: number,
  pgdata?: string,
): Promise<Programs | undefined> {
  const owner = handOverTo(
    pgdata === undefined ? undefined : await stat(pgdata).catch(() => undefined),
  );
  // Root runs what that file names only as the user who could have written it.
  const mayAsk = pgdata !== undefined && (owner !== undefined || !runningAsRoot());
  const options = mayAsk
    ? await readFile(join(pgdata, 'postmaster.opts'), 'utf8').catch(() => '')
    : '';
  const last = /^(\/.*?)\/postgres(?: "|\n)/.exec(options)?.[1];

  let other: Programs | undefined;
  for (const pgBin of new Set([
    ...(last === undefined ? [] : [last]),
    `/usr/lib/postgresql/${majorVersion}/bin`,
    `/usr/pgsql-${majorVersion}/bin`,
    ...(process.env.PATH ?? '').split(delimiter).filter((folder) => folder.startsWith('/')),
  ])) {
    const found = await versionOfPrograms(pgBin, owner);
    if (found === majorVersion) return { pgBin, majorVersion };
    if (found) other ??= { pgBin, majorVersion: found };
  }
  return other;
}

/** The major version of the pg_ctl in a folder, if it has one that runs. */
export async function versionOfPrograms(pgBin: string, owner?: Owner): Promise<number | undefined> {
  if (!(await exists(join(pgBin, 'pg_ctl')))) return undefined;
  const output = await runProgram(join(pgBin, 'pg_ctl'), ['--version'], { owner }).catch(() => '');
  return Number(/\) (\d+)/.exec(output)?.[1]) || undefined;
}

/** The programs of the latest version that is installed where findPrograms looks. */
export async function newestPrograms(): Promise<Programs | undefined> {
  const folders = await Array.fromAsync(glob(['/usr/lib/postgresql/*', '/usr/pgsql-*']));
  const versions = folders.map((folder) => Number(/\d+$/.exec(folder)?.[0] ?? 0));

  // A folder may hold only the client. Asked for version 0, findPrograms gives what is on PATH.
  let newest: Programs | undefined;
  for (const version of new Set([...versions, 0])) {
    const found = await findPrograms(version);
    if (found && found.majorVersion > (newest?.majorVersion ?? 0)) newest = found;
  }
  return newest;
}

/** The folder that the server calls $libdir, known by a module that every installation has. */
export async function libraryFolder({
  pgBin,
  majorVersion,
}: Programs): Promise<string | undefined> {
  const root = dirname(
    dirname(await realpath(join(pgBin, 'pg_ctl')).catch(() => join(pgBin, 'pg_ctl'))),
  );
  for (const folder of ['lib', 'lib/postgresql', `lib/postgresql${majorVersion}`, 'lib64/pgsql']) {
    if (await exists(join(root, folder, 'plpgsql.so'))) return join(root, folder);
  }
  return undefined;
}

function exists(path: string): Promise<boolean> {
  return stat(path).then(Boolean, () => false);
}
