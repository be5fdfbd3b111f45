import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { runProgram } from '#postgres/server/pg-ctl';

import { Child } from '../sandbox/child.js';
import { Cluster } from '../sandbox/cluster.js';
import { clusterEntry } from '../sandbox/fleet.js';
import { reservePort } from '../sandbox/ports.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { createOrders } from './shop.js';

/** A running cluster with orders in it, and its empty repository. */
export interface Host {
  readonly cluster: Cluster;
  readonly repository: string;
}

export async function createHost(
  sandbox: Sandbox,
  pgBin: string,
  name: string,
  orders: number,
): Promise<Host> {
  const cluster = await Cluster.create(sandbox, pgBin, name);
  const repository = sandbox.path(name, 'backups');
  await together(
    createOrders(cluster, orders),
    Child.pgmuster(['init', '-B', repository, '-D', cluster.pgdata]).succeeded(),
  );
  return { cluster, repository };
}

/** The embedded programs have no pg_basebackup, so the primary is copied while it is stopped. */
export async function createStandby(sandbox: Sandbox, primary: Host, name: string): Promise<Host> {
  const { pgBin, pgdata, port, arclogPath } = primary.cluster;
  const home = await sandbox.directory(name);
  const standby = new Cluster(
    pgBin,
    join(home, 'data'),
    await reservePort(),
    join(home, 'server.log'),
    arclogPath,
  );

  await primary.cluster.stop();
  await runProgram('cp', ['-a', pgdata, standby.pgdata], sandbox);
  await standby.configure({ primary_conninfo: `host=127.0.0.1 port=${port} user=postgres` });
  await writeFile(join(standby.pgdata, 'standby.signal'), '', { mode: 0o644 });
  await primary.cluster.start();
  await standby.start();
  return { ...primary, cluster: standby };
}

/** The host's entry in an agent file. */
export function entryOf({ cluster, repository }: Host, env: string, more: object = {}): object {
  return { ...clusterEntry(cluster, repository), labels: { env }, ...more };
}

/** As `Promise.all`, but a failure too waits for the others, so that no server starts after the clean-up. */
export async function together<Work extends readonly unknown[]>(
  ...work: Work
): Promise<{ -readonly [Key in keyof Work]: Awaited<Work[Key]> }> {
  await Promise.allSettled(work);
  return Promise.all(work);
}
