import { rm, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { MIB } from '#common/units';

import type { Figures, Trial } from './report.js';
import { sizeOf, type Rig } from './rig.js';
import { newRepository, type Command } from './with-repository.js';

const MEGABYTE = 1e6;
const TABLE = 'tenant_500';
const DIGEST = (table: string): string =>
  `SELECT md5(string_agg(t::text, '' ORDER BY id)) FROM ${table} t`;

/** A first look at events against a validation of the same WAL, and a rescue against a whole restore. */
export async function* accidentTrials(rig: Rig): AsyncGenerator<Trial> {
  const { cluster, sandbox } = rig;
  const run = await newRepository(rig);
  await run('backup', '-b', 'full');
  await run('validate');
  await rig.churn();
  const rows = await cluster.value(DIGEST(TABLE));
  const before = await cluster.value(`WITH gone AS (DELETE FROM ${TABLE}) SELECT txid_current()`);
  await run('backup', '-b', 'archive');
  await run('validate');
  yield rescueTrial(rig, run, before, rows);

  await rig.run(
    join(cluster.pgBin, 'pgbench'),
    [...cluster.connectionArgs, '-n', '-c2', '-t20000'],
    { PGOPTIONS: '-c synchronous_commit=off' },
  );
  await cluster.sql('UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid % 4 = 0');
  await run('backup', '-b', 'archive');
  await run('validate');
  const repository = sandbox.path('work', 'repository');
  const segments = (await sizeOf(join(repository, 'wal'), /^\w{24}$/)).files;
  console.log(`${segments} segments, ${(segments * 16 * MIB) / MEGABYTE} MB of WAL.`);

  const forgetting = (names: string[], command: string) => async (): Promise<Figures> => {
    for (const name of names) await rm(join(repository, name), { recursive: true, force: true });
    const first = await run(command);
    const second = await run(command);
    return {
      'the first time, s': first.seconds,
      'the second time, s': second.seconds,
      'peak MB': first.peakBytes / MEGABYTE,
    };
  };
  yield {
    events: forgetting(['events'], 'events'),
    validate: forgetting(['wal-findings.json', 'wal-read.json'], 'validate'),
  };
}

function rescueTrial(rig: Rig, run: Command, before: string, rows: string): Trial {
  const { cluster, sandbox } = rig;
  const scratch = sandbox.path('work', 'scratch');
  const measure = async (...args: string[]): Promise<Figures> => {
    await sandbox.directory('work', 'scratch');
    const done = new AbortController();
    const [{ seconds }, peak] = await Promise.all([
      run(...args, '--before', before).finally(() => done.abort()),
      peakUse(scratch, done.signal),
    ]);
    return { 'until the rows can be read, s': seconds, 'disk at most, MB': peak / MEGABYTE };
  };

  return {
    async rescue() {
      const figures = await measure(
        'rescue',
        '-d',
        'postgres',
        '--table',
        TABLE,
        '--into',
        'rescued',
        '--scratch',
        scratch,
      );
      if ((await cluster.value(DIGEST(`rescued.${TABLE}`))) !== rows) {
        throw new Error('the rescued rows differ');
      }
      await cluster.sql('DROP SCHEMA rescued CASCADE');
      return figures;
    },
    async 'restore --copy --start'() {
      const pgdata = join(scratch, 'copy');
      const figures = await measure(
        'restore',
        '--copy',
        '--start',
        '-D',
        pgdata,
        '--recovery-target-action=promote',
      );
      await rig.run(join(cluster.pgBin, 'pg_ctl'), ['stop', '-D', pgdata, '-m', 'immediate']);
      await rm(pgdata, { recursive: true });
      return figures;
    },
  };
}

/** The most that the file system's free space shrinks by, until `done`. */
async function peakUse(directory: string, done: AbortSignal): Promise<number> {
  const free = async (): Promise<number> => {
    const { bfree, bsize } = await statfs(directory);
    return bfree * bsize;
  };
  const start = await free();
  let least = start;
  for (; !done.aborted; await sleep(20)) least = Math.min(least, await free());
  return start - least;
}
