import { glob, realpath } from 'node:fs/promises';
import { delimiter, dirname, join } from 'node:path';

import type { Owner } from '#common/files';

import { runProgram } from '../server/pg-ctl.js';

export interface PgDump {
  readonly path: string;
  readonly majorVersion: number;
  /** Whom root runs it as. */
  readonly owner: Owner | undefined;
}

/**
 * The pg_dump beside the cluster's pg_ctl. Some installations have none there, and then it is
 * sought on PATH and where Debian and Red Hat put it.
 */
export async function findPgDump(
  majorVersion: number,
  pgBin: string | undefined,
  owner: Owner | undefined,
): Promise<PgDump | undefined> {
  const found: PgDump[] = [];
  for (const folder of await foldersToSearch(pgBin)) {
    const path = join(folder, 'pg_dump');
    const output = await runProgram(path, ['--version'], { owner }).catch(() => '');
    const program = { path, majorVersion: Number(/\) (\d+)/.exec(output)?.[1] ?? 0), owner };
    if (program.majorVersion === majorVersion) return program;
    found.push(program);
  }
  return bestFit(found, majorVersion);
}

/** An older pg_dump refuses the server. Of the newer ones, the nearest is likeliest to write SQL that the server takes. */
export function bestFit<Program extends { readonly majorVersion: number }>(
  programs: readonly Program[],
  majorVersion: number,
): Program | undefined {
  return programs
    .filter((program) => program.majorVersion >= majorVersion)
    .sort((a, b) => a.majorVersion - b.majorVersion)[0];
}

async function foldersToSearch(pgBin: string | undefined): Promise<Set<string>> {
  const onPath = (process.env.PATH ?? '').split(delimiter).filter((path) => path.startsWith('/'));
  const given = pgBin === undefined ? onPath : [pgBin];
  const besidePgCtl = await Promise.all(
    given.map((folder) => realpath(join(folder, 'pg_ctl')).then(dirname, () => undefined)),
  );
  const installed = await Array.fromAsync(glob(['/usr/lib/postgresql/*/bin', '/usr/pgsql-*/bin']));
  return new Set([
    ...(pgBin === undefined ? [] : [pgBin]),
    ...besidePgCtl.filter((folder) => folder !== undefined),
    ...installed,
    ...onPath,
  ]);
}
