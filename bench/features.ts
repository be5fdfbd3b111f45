import type { BackupSummary } from '#catalog/backup-summary';

import { S3Server } from '../sandbox/s3.js';
import type { Figures, Trial } from './report.js';
import type { Rig } from './rig.js';
import { withRepository, type SetUp } from './with-repository.js';

/** pgmuster against itself: with and without encryption, with and without summaries, and on S3. */
export async function featureTrials(rig: Rig): Promise<Trial[]> {
  await rig.cluster.sql(['ALTER SYSTEM SET summarize_wal = on', 'SELECT pg_reload_conf()']);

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

    const { seconds, output } = await run('backup', '-b', 'incremental', '--json');
    const { readDataBytes, clusterBytes } = JSON.parse(output) as BackupSummary;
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
