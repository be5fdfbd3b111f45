import { writeFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import { PAGE_SIZE } from '#postgres/cluster/data-directory';

import type { Figures, Trial } from './report.js';
import type { Rig } from './rig.js';
import { newRepository, provenRestore, type Command } from './with-repository.js';

const MEGABYTE = 1e6;

/** A long chain, and many files. */
export async function* growthTrials(rig: Rig): AsyncGenerator<Trial> {
  const { cluster } = rig;
  yield await longChain(rig);
  yield { 'the workload': () => lifeCycle(rig) };

  // A database that nothing connects to, with one page in each file.
  await cluster.sql('CREATE DATABASE crowded STRATEGY FILE_COPY');
  const folder = join(
    cluster.pgdata,
    'base',
    await cluster.value(`SELECT oid FROM pg_database WHERE datname = 'crowded'`),
  );
  for (let i = 0; i < 200_000; i++) {
    writeFileSync(join(folder, String(1e6 + i)), Buffer.alloc(PAGE_SIZE), {
      mode: 0o644,
    });
  }
  yield { '200,000 more files': () => lifeCycle(rig) };
  await cluster.sql('DROP DATABASE crowded');
}

/** `against` is another build's executable. */
export async function tenfoldTrial(rig: Rig, against?: string): Promise<Trial> {
  for (let i = 1; i < 10; i++) {
    await rig.cluster.sql(
      `CREATE DATABASE copy_${i} TEMPLATE postgres STRATEGY FILE_COPY`,
      'template1',
    );
  }
  return {
    'ten times the workload': () => lifeCycle(rig),
    ...(against && { 'the other build': () => lifeCycle(rig, against) }),
  };
}

async function lifeCycle(rig: Rig, executable?: string): Promise<Figures> {
  const run = await newRepository(rig, { executable });
  const full = await run('backup', '-b', 'full');
  const validate = await run('validate');
  await rig.churn();
  const incremental = await run('backup', '-b', 'incremental', '--rescan');
  await run('validate');
  const restore = await provenRestore(rig, run);
  await rm(rig.sandbox.path('work'), { recursive: true });

  const all = Object.entries({
    'full backup': full,
    'incremental with --rescan': incremental,
    validate,
    restore,
  });
  return Object.fromEntries([
    ...all.map(([name, { seconds }]): [string, number] => [`${name}, s`, seconds]),
    [
      'highest peak of memory, MB',
      Math.max(...all.map(([, { peakBytes }]) => peakBytes)) / MEGABYTE,
    ],
  ]);
}

async function longChain(rig: Rig): Promise<Trial> {
  const run: Command = await newRepository(rig);
  const backUp = async (mode: string): Promise<string> => {
    const { output } = await run('backup', '-b', mode, '--json');
    await run('validate');
    return (JSON.parse(output) as { id: string }).id;
  };

  let tip = await backUp('full');
  for (let i = 0; i < 30; i++) {
    await rig.churn();
    tip = await backUp('incremental');
  }
  const full = await backUp('full');

  const restoring = (id: string) => async (): Promise<Figures> => ({
    'restore, s': (await provenRestore(rig, (...args) => run(...args, '--from-backup', id)))
      .seconds,
  });
  return { 'a FULL and 30 INCRs': restoring(tip), 'a FULL': restoring(full) };
}
