import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import { EXECUTABLE } from '#common/installation';

import type { Figures } from './report.js';
import { sizeOf, type Measurement, type Rig } from './rig.js';
import { ROWS, expectRows } from './round-trip.js';

export type Command = (...args: string[]) => Promise<Measurement>;

export interface SetUp {
  readonly init?: readonly string[];
  readonly env?: NodeJS.ProcessEnv;
  readonly executable?: string;
}

/** Makes an empty repository under "work", and returns the way to run pgmuster on it. */
export async function newRepository(
  rig: Rig,
  { init = [], env, executable = EXECUTABLE }: SetUp = {},
): Promise<Command> {
  const { cluster, sandbox } = rig;
  await rm(sandbox.path('work'), { recursive: true, force: true });
  const variables = {
    BACKUP_PATH: await sandbox.directory('work', 'repository'),
    PGDATA: cluster.pgdata,
    ARCLOG_PATH: cluster.arclogPath,
    PGHOST: '127.0.0.1',
    PGPORT: String(cluster.port),
    PGUSER: 'postgres',
    PGMUSTER_JOBS: '2',
    ...env,
  };
  const run: Command = (...args) => rig.measure(executable, args, variables);

  await rig.archiveWith(`cp %p ${cluster.arclogPath}/%f`);
  await rig.emptyArchive();
  await run('init', ...init);
  return run;
}

/** Restores, compares the rows with the cluster's, and removes the copy. */
export async function provenRestore(rig: Rig, run: Command): Promise<Measurement> {
  const pgdata = await rig.sandbox.directory('work', 'restored');
  const measurement = await run('restore', '-D', pgdata);
  const [restored, original] = await Promise.all([pgdata, rig.cluster.pgdata].map(databaseBytes));
  if (restored !== original) {
    throw new Error(`restored ${restored} bytes of databases, and not ${original}`);
  }
  await expectRows(rig, { name: 'pgmuster' }, pgdata, await rig.cluster.value(ROWS));
  await rm(pgdata, { recursive: true });
  return measurement;
}

/** Of the files that hold rows. The rows themselves are compared in one database only. */
async function databaseBytes(pgdata: string): Promise<number> {
  return (await sizeOf(join(pgdata, 'base'), /^\d+(\.\d+)?$/)).bytes;
}

/** Plays a round on a new repository, and proves it by a restore. */
export async function withRepository(
  rig: Rig,
  setUp: SetUp,
  play: (run: Command) => Promise<Figures>,
): Promise<Figures> {
  const run = await newRepository(rig, setUp);
  const figures = await play(run);
  await provenRestore(rig, run);
  return figures;
}
