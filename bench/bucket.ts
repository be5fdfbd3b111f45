import { rm, writeFile } from 'node:fs/promises';

import { EXECUTABLE, productVersion } from '#common/installation';
import { readyFiles } from '#postgres/wal/archive-status';

import { DistantBucket } from '../sandbox/distant-bucket.js';
import { waitFor } from '../sandbox/wait.js';
import type { Figures, Trial } from './report.js';
import type { Measurement, Rig } from './rig.js';
import { ROWS } from './round-trip.js';
import { fill, sampleWal } from './wal-trip.js';

const MEGABYTE = 1e6;
const SEGMENTS = 60;

/** A tool whose repository is in the bucket, and to which the cluster archives. */
interface InBucket {
  backUp(isFull: boolean): Promise<Measurement>;
  restore(pgdata: string): Promise<Measurement>;
  readonly pushCommand: string;
}

/** A bucket 30 ms away, with 80 MB a second for each request. `against` is another build's executable. */
export async function bucketTrial(rig: Rig, against: string | undefined): Promise<Trial> {
  const bucket = await DistantBucket.start(rig.sandbox);
  const sample = await sampleWal(rig);
  const playing = (setUp: () => Promise<InBucket>) => async (): Promise<Figures> =>
    play(rig, bucket, await setUp(), sample);
  return {
    [`pgmuster ${productVersion()}`]: playing(() => pgmuster(rig, bucket, EXECUTABLE)),
    ...(against && { 'the other build': playing(() => pgmuster(rig, bucket, against)) }),
    [(await rig.run('pgbackrest', ['version'])).trim()]: playing(() => pgBackRest(rig, bucket)),
  };
}

async function play(
  rig: Rig,
  bucket: DistantBucket,
  tool: InBucket,
  sample: Buffer,
): Promise<Figures> {
  const { cluster } = rig;
  await rig.archiveWith(tool.pushCommand);
  const full = await tool.backUp(true);
  await rig.churn();
  // The churn's WAL is no part of the INCR's time.
  await rig.archiveWith(tool.pushCommand);
  const incremental = await tool.backUp(false);

  await rig.archiveWith('');
  const expected = `${await fill(rig, sample, SEGMENTS)} ${await cluster.value(ROWS)}`;
  const backlog = await rig.time(async () => {
    await rig.setArchiveCommand(tool.pushCommand);
    await waitFor('the backlog', async () => (await readyFiles(cluster.pgdata)).length === 0);
  });

  const stored = await bucket.storedBytes();
  await bucket.counts();
  const pgdata = await rig.sandbox.directory('work', 'restored');
  const restore = await tool.restore(pgdata);
  const { seconds, result: copy } = await rig.time(() => rig.recover(pgdata));
  const { sentBytes, mostAtOnce } = await bucket.counts();
  const found = `${await copy.value('SELECT max(id) FROM marks')} ${await copy.value(ROWS)}`;
  await copy.stop('immediate');
  if (found !== expected) throw new Error(`recovered to ${found}, and not ${expected}`);

  await rig.archiveWith('true');
  await bucket.clear();
  await rm(rig.sandbox.path('work'), { recursive: true, maxRetries: 5 });
  return {
    'full backup, s': full.seconds,
    'incremental backup, s': incremental.seconds,
    [`archive ${SEGMENTS} segments, s`]: backlog.seconds,
    'restore and replay, s': restore.seconds + seconds,
    'of which the restore, s': restore.seconds,
    'fetched for that, of what is stored': sentBytes / stored,
    'most requests at once': mostAtOnce,
    'highest peak of memory, MB':
      Math.max(...[full, incremental, restore].map(({ peakBytes }) => peakBytes)) / MEGABYTE,
  };
}

async function pgmuster(rig: Rig, bucket: DistantBucket, executable: string): Promise<InBucket> {
  const { cluster } = rig;
  const common = ['-B', bucket.address('shop'), '--jobs=2'];
  const source = [...common, '-D', cluster.pgdata, ...cluster.connectionArgs];
  const variables = Object.entries(bucket.env).map(([name, value]) => `${name}=${value}`);
  await rig.run(executable, ['init', ...source], bucket.env);

  return {
    async backUp(isFull) {
      const measurement = await rig.measure(
        executable,
        ['backup', '-b', isFull ? 'full' : 'incremental', ...source],
        bucket.env,
      );
      await rig.run(executable, ['validate', ...common], bucket.env);
      return measurement;
    },
    restore: (pgdata) => rig.measure(executable, ['restore', ...common, '-D', pgdata], bucket.env),
    pushCommand: `env ${variables.join(' ')} ${executable} archive-push -B "${bucket.address('shop')}" --jobs=2 %p`,
  };
}

/** It gets four processes, since each waits for its own requests. */
async function pgBackRest(rig: Rig, bucket: DistantBucket): Promise<InBucket> {
  const { cluster, sandbox } = rig;
  const home = await sandbox.directory('work', 'pgbackrest');
  const conf = `${home}/pgbackrest.conf`;
  const settings = {
    'repo1-type': 's3',
    'repo1-path': '/rival',
    'repo1-s3-bucket': 'backups',
    'repo1-s3-endpoint': 'localhost',
    'repo1-s3-region': 'us-east-1',
    'repo1-s3-uri-style': 'path',
    'repo1-s3-key': 'test',
    'repo1-s3-key-secret': 'test',
    'repo1-storage-port': bucket.port,
    'repo1-storage-ca-file': bucket.certificates.ca,
    'repo1-bundle': 'y',
    'compress-type': 'zst',
    'compress-level': 1,
    'process-max': 4,
    'start-fast': 'y',
    'archive-async': 'y',
    'spool-path': home,
    'lock-path': home,
    'log-level-file': 'off',
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name}=${value}`);
  const stanza = [
    `pg1-path=${cluster.pgdata}`,
    `pg1-port=${cluster.port}`,
    `pg1-socket-path=${sandbox.path('cluster')}`,
    'pg1-user=postgres',
  ];
  await writeFile(conf, ['[global]', ...lines, '[bench]', ...stanza, ''].join('\n'));

  const base = [`--config=${conf}`, '--stanza=bench'];
  await rig.run('pgbackrest', [...base, 'stanza-create']);
  return {
    backUp: (isFull) =>
      rig.measure('pgbackrest', [
        ...base,
        '--repo1-block',
        '--beta',
        `--type=${isFull ? 'full' : 'incr'}`,
        'backup',
      ]),
    restore: (pgdata) => rig.measure('pgbackrest', [...base, `--pg1-path=${pgdata}`, 'restore']),
    pushCommand: ['pgbackrest', ...base, 'archive-push', '%p'].join(' '),
  };
}
