import { rm } from 'node:fs/promises';

import type { Tool } from './contenders.js';
import type { Figures } from './report.js';
import { sizeOf, type Rig } from './rig.js';

export const ROWS = `SELECT (SELECT count(*) || ':' || sum(abalance::bigint * aid) FROM pgbench_accounts) || ' ' ||
                     (SELECT count(*) || ':' || sum(amount) FROM events) || ' ' ||
                     (SELECT count(*) FROM tenant_1000)`;

const MEGABYTE = 1e6;

/** FULL, churn, INCR, validate, restore, churn in the copy, delta restore. Each restore is started and checked. */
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
  await expectRows(rig, tool, pgdata, expected);

  await changeCopy(rig, pgdata);
  const delta = await contender.restore(pgdata, '--delta');
  await expectRows(rig, tool, pgdata, expected);

  await rig.archiveWith('true');
  await rm(rig.sandbox.path('work'), { recursive: true });
  return {
    'full backup, s': full.seconds,
    'incremental backup, s': incremental.seconds,
    'validate again, s': validate.seconds,
    'restore, s': restore.seconds,
    'delta restore, s': delta.seconds,
    'full backup, stored MB': (afterFull - empty) / MEGABYTE,
    'incremental, stored MB': (afterIncremental - afterFull) / MEGABYTE,
    'full backup, peak MB': full.peakBytes / MEGABYTE,
    'restore, peak MB': restore.peakBytes / MEGABYTE,
  };
}

export async function expectRows(
  rig: Rig,
  tool: Pick<Tool, 'name'>,
  pgdata: string,
  expected: string,
): Promise<void> {
  const restored = await rig.recover(pgdata);
  const found = await restored.value(ROWS);
  await restored.stop();
  if (found !== expected) throw new Error(`${tool.name} restored ${found}, and not ${expected}`);
}

async function changeCopy(rig: Rig, pgdata: string): Promise<void> {
  const copy = await rig.recover(pgdata);
  await rig.churn(copy);
  await copy.stop();
}
