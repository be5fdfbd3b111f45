import { execFileSync } from 'node:child_process';
import { renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { runProgram } from '#postgres/server/pg-ctl';

import { Site, createTable, insertRows } from './site.js';

/** A stopped cluster that has 20 rows, of which a restore to `early` keeps 10. */
export async function stoppedSite(site?: Site, clauses = '') {
  site ??= await Site.pushing();
  await site.sql(createTable('t', 5, clauses));
  await site.backUp('full');
  await site.sql(insertRows('t', 6, 10));
  const early = `--recovery-target-time=${await site.cluster.now()}`;
  await site.sql(insertRows('t', 11, 20));
  await site.cluster.stop('immediate');
  return { site, cluster: site.cluster, early };
}

/** The same, with a tablespace, a linked pg_wal, settings in another directory and logs that stay. */
export async function spreadSite() {
  const site = await Site.pushing();
  const { cluster, sandbox } = site;
  const [location, etc] = [await sandbox.directory('ts'), await sandbox.directory('etc')];
  const wal = sandbox.path('main', 'wal');
  await cluster.stop();
  renameSync(join(cluster.pgdata, 'pg_wal'), wal);
  symlinkSync(wal, join(cluster.pgdata, 'pg_wal'));
  await runProgram('cp', [join(cluster.pgdata, 'postgresql.conf'), etc], sandbox);
  writeFileSync(Buffer.concat([Buffer.from(`${cluster.pgdata}/caf`), Buffer.from([0xe9])]), '');
  await cluster.start();
  await site.sql(`CREATE TABLESPACE ts LOCATION '${location}'`);

  const { early } = await stoppedSite(site, 'TABLESPACE ts');
  const listing = `find "$@" -printf '%p %y %m %u %l\\n' -type f -exec sha1sum {} + | sort`;
  const everything = () =>
    execFileSync('sh', ['-c', listing, '', cluster.pgdata, wal, location, etc]).toString('latin1');
  return { site, cluster, location, everything, restore: ['restore', early, '-G', etc] };
}
