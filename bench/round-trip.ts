import { rm } from 'node:fs/promises';

import { freePort } from '#common/ports';

import { Cluster } from '../sandbox/cluster.js';
import type { Tool } from './contenders.js';
import type { Figures } from './report.js';
import { sizeOf, type Rig } from './rig.js';

const ROWS = `SELECT (SELECT count(*) || ':' || sum(abalance::bigint * aid) FROM pgbench_accounts) || ' ' ||
                     (SELECT count(*) || ':' || sum(amount) FROM events) || ' ' ||
                     (SELECT count(*) FROM tenant_1000)`;

const MEGABYTE = 1e6;

/** FULL, churn, INCR, validate, restore; then starts the restored cluster and checks its rows. */
export async function roundTrip(rig: Rig, tool: Tool): Promise<Figures> {
  const repository = await rig.sandbox.directory('work', 'repository');
  const contender = await tool.setUp(repository);
  const stored = async (): Promise<number> => (await sizeOf(repository)).bytes;

  const empty = await stored();
  const full = await contender.full();
  const afterFull = await stored();

  await rig.churn();
  const expected = await rig.cluster.value(ROWS);
  const incremental = await contender.incremental();
  const afterIncremental = await stored();
  const validate = await contender.validate();

  const pgdata = await rig.sandbox.directory('work', 'restored');
  const restore = await contender.restore(pgdata);
  const found = await rowsOf(rig, pgdata);
  if (found !== expected) throw new Error(`${tool.name} restored ${found}, and not ${expected}`);

  await rig.archiveWith('true');
  await rm(rig.sandbox.path('work'), { recursive: true });
  return {
    'full backup, s': full.seconds,
    'incremental backup, s': incremental.seconds,
    'validate, s': validate.seconds,
    'restore, s': restore.seconds,
    'full backup, stored MB': (afterFull - empty) / MEGABYTE,
    'incremental, stored MB': (afterIncremental - afterFull) / MEGABYTE,
    'full backup, peak MB': full.peakBytes / MEGABYTE,
    'restore, peak MB': restore.peakBytes / MEGABYTE,
  };
}

async function rowsOf({ cluster, sandbox }: Rig, pgdata: string): Promise<string> {
  const restored = new Cluster(
    cluster.pgBin,
    pgdata,
    await freePort(),
    sandbox.path('work', 'server.log'),
    '',
  );
  await restored.configure({ archive_mode: 'off' });
  await restored.start();
  await restored.waitUntil('NOT pg_is_in_recovery()');

  const rows = await restored.value(ROWS);
  await restored.stop('immediate');
  return rows;
}
