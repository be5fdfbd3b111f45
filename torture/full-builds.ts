import { existsSync, globSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';

import { Child } from '../sandbox/child.js';

/** One version of PostgreSQL's programs. */
export interface Build {
  readonly major: number;
  readonly pgBin: string;
}

/**
 * The builds that have pg_upgrade, oldest first. Those from npm lack it. They are the ones that
 * PGMUSTER_TEST_BINS names, or else Debian's.
 */
export async function findFullBuilds(): Promise<Build[]> {
  const named = process.env.PGMUSTER_TEST_BINS?.split(delimiter).filter(Boolean) ?? [];
  const debian = globSync('/usr/lib/postgresql/*/bin/pg_upgrade').map(dirname);
  const builds: Build[] = [];
  for (const pgBin of named.length > 0 ? named : debian) {
    const program = join(pgBin, 'pg_upgrade');
    if (!existsSync(program)) throw new Error(`PGMUSTER_TEST_BINS: there is no "${program}"`);
    const version = await new Child(program, ['--version']).succeeded();
    builds.push({ major: Number(/\) (\d+)/.exec(version)![1]), pgBin });
  }
  return builds.sort((a, b) => a.major - b.major);
}
