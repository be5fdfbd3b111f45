import { rm } from 'node:fs/promises';

import type { BackupSummary } from '#catalog/backup-summary';
import { EXECUTABLE } from '#common/installation';

import { S3Server } from '../sandbox/s3.js';
import type { Figures, Trial } from './report.js';
import type { Rig } from './rig.js';
import { ROWS, expectRows } from './round-trip.js';

type Command = (...args: string[]) => Promise<{ seconds: number; result: string }>;

interface SetUp {
  readonly init?: readonly string[];
  readonly env?: NodeJS.ProcessEnv;
}

/** pgmuster against itself: with and without encryption, with and without summaries, and on S3. */
export async function featureTrials(rig: Rig): Promise<Trial[]> {
  await rig.cluster.sql(['ALTER SYSTEM SET summarize_wal = on', 'SELECT pg_reload_conf()']);
  await rig.archiveWith(`cp %p ${rig.cluster.arclogPath}/%f`);
  const encrypted = { init: ['--encrypt'], env: { PGMUSTER_PASSPHRASE: 'for the benchmark' } };

  return [
    { encrypted: () => fullBackup(rig, encrypted), plain: () => fullBackup(rig, {}) },
    { summaries: () => incremental(rig, 'on'), scanning: () => incremental(rig, 'off') },
    { 'S3 emulator': () => bucketBackup(rig) },
  ];
}

function fullBackup(rig: Rig, setUp: SetUp): Promise<Figures> {
  return withRepository(rig, setUp, async (run) => ({
    'full backup, s': (await run('backup', '-b', 'full')).seconds,
  }));
}

function incremental(rig: Rig, summarize: 'on' | 'off'): Promise<Figures> {
  return withRepository(rig, {}, async (run) => {
    await rig.cluster.sql([
      `ALTER SYSTEM SET summarize_wal = ${summarize}`,
      'SELECT pg_reload_conf()',
    ]);
    await run('backup', '-b', 'full');
    await run('validate');
    await rig.churn();

    const { seconds, result } = await run('backup', '-b', 'incremental', '--json');
    const { readDataBytes, clusterBytes } = JSON.parse(result) as BackupSummary;
    return {
      'incremental backup, s': seconds,
      'data read, % of the cluster': (100 * readDataBytes) / clusterBytes,
    };
  });
}

async function bucketBackup(rig: Rig): Promise<Figures> {
  await using server = await S3Server.start(rig.sandbox);
  const env = { ...server.env, BACKUP_PATH: server.address('bench') };

  return await withRepository(rig, { env }, async (run) => {
    const before = server.calls.length;
    await run('backup', '-b', 'full');
    return { 'full backup, requests': server.calls.length - before };
  });
}

/** Plays a round on a new repository, then restores from it and compares the rows. */
async function withRepository(
  rig: Rig,
  { init = [], env }: SetUp,
  play: (run: Command) => Promise<Figures>,
): Promise<Figures> {
  const { cluster, sandbox } = rig;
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
  const run: Command = (...args) => rig.time(() => rig.run(EXECUTABLE, args, variables));

  await rig.emptyArchive();
  await run('init', ...init);
  const figures = await play(run);

  const pgdata = await sandbox.directory('work', 'restored');
  await run('restore', '-D', pgdata);
  await expectRows(rig, { name: 'pgmuster' }, pgdata, await cluster.value(ROWS));
  await rm(sandbox.path('work'), { recursive: true });
  return figures;
}
