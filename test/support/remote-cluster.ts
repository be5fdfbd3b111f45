/** Clusters as a backup host finds them: archiving off, and a role with a password that can only replicate. */
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { inject } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { createTable } from './site.js';

export const PASSWORD = 'Secret of the r0le: #1';
export const SQL_PASSWORD = 'an0ther-Secret';

const SETTINGS = {
  archive_mode: 'off',
  fsync: 'off',
  autovacuum: 'off',
  shared_buffers: '32MB',
  wal_keep_size: '16MB',
};

export async function remoteCluster(sandbox: Sandbox, name: string) {
  const options = { template: inject('template'), settings: SETTINGS };
  const cluster = await Cluster.create(sandbox, inject('pgBin'), name, options);
  writeFileSync(
    join(cluster.pgdata, 'pg_hba.conf'),
    `host replication backup 127.0.0.1/32 scram-sha-256
     host all mender 127.0.0.1/32 scram-sha-256
     host all,replication postgres 127.0.0.1/32 trust`,
  );
  await cluster.sql([
    `CREATE ROLE backup LOGIN REPLICATION PASSWORD '${PASSWORD}'`,
    `CREATE ROLE mender LOGIN SUPERUSER PASSWORD '${SQL_PASSWORD}'`,
    createTable('t', 2000),
    'SELECT pg_reload_conf()',
  ]);
  return cluster;
}

/** Makes a stopped server follow another. */
export async function follow(standby: Cluster, primary: Cluster) {
  writeFileSync(join(standby.pgdata, 'standby.signal'), '');
  await standby.configure({
    primary_conninfo: `host=127.0.0.1 port=${primary.port} user=postgres`,
  });
  await standby.start();
}

export async function standbyOf(sandbox: Sandbox, primary: Cluster, name: string) {
  await primary.stop();
  writeFileSync(join(primary.pgdata, 'standby.signal'), '');
  const standby = await Cluster.create(sandbox, primary.pgBin, name, {
    template: primary.pgdata,
    settings: {
      ...SETTINGS,
      primary_conninfo: `host=127.0.0.1 port=${primary.port} user=postgres`,
    },
  });
  rmSync(join(primary.pgdata, 'standby.signal'));
  await primary.start();
  return standby;
}
