import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { inject } from 'vitest';

import { Cluster, initdb } from '../../sandbox/cluster.js';
import type { Site } from './site.js';

export function majorOf(pgBin: string) {
  return Number(/\) (\d+)/.exec(execFileSync(join(pgBin, 'pg_ctl'), ['--version']).toString())![1]);
}

/** Whole builds, with pg_upgrade. Without a later one than Debian's, that is upgraded to itself, which changes the identifier too. */
export function upgradeBins() {
  const oldBin = inject('parts').debianBin!;
  const named = (process.env.PGMUSTER_TEST_BINS ?? '').split(':').filter(Boolean);
  const newBin = [oldBin, ...named].sort((a, b) => majorOf(b) - majorOf(a))[0];
  return { oldBin, newBin, oldMajor: majorOf(oldBin), newMajor: majorOf(newBin) };
}

/** Some builds write an option into the catalogs that a later version's pg_upgrade refuses. */
export async function readyForUpgrade(cluster: Cluster) {
  const databases = await cluster.sql('SELECT datname FROM pg_database WHERE datallowconn');
  for (const { datname } of databases) {
    await cluster.sql(
      `UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text LIKE '{pg_attver=%'`,
      datname as string,
    );
  }
}

let upgrades = 0;

/** Stops the site's cluster, and makes its successor with the same port and settings. That is not started. */
export async function pgUpgrade({ sandbox, cluster: old }: Site, ...options: string[]) {
  const { newBin, newMajor } = upgradeBins();
  await readyForUpgrade(old);
  await old.stop();

  const home = await sandbox.directory(`upgraded-${++upgrades}`);
  const pgdata = join(home, 'data');
  const checksums = newMajor >= 18 ? ['--no-data-checksums'] : [];
  await initdb(sandbox, newBin, pgdata, ['--wal-segsize=1', ...checksums]);
  const ports = ['-p', String(old.port), '-P', String(old.port)];
  execFileSync(
    join(newBin, 'pg_upgrade'),
    [
      '--no-sync',
      '-U',
      'postgres',
      '-s',
      home,
      ...ports,
      '-O',
      '-c fsync=off',
      ...options,
      '-b',
      old.pgBin,
      '-B',
      newBin,
      '-d',
      old.pgdata,
      '-D',
      pgdata,
    ],
    { ...sandbox.owner, cwd: home },
  );

  const conf = (directory: string) => join(directory, 'postgresql.conf');
  const own = readFileSync(conf(old.pgdata), 'utf8').split('# Add settings for extensions here')[1];
  writeFileSync(conf(pgdata), own, { flag: 'a' });
  return new Cluster(newBin, pgdata, old.port, join(home, 'server.log'), old.arclogPath);
}
