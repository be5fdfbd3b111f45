import { rm } from 'node:fs/promises';

import { EXECUTABLE } from '#common/installation';

import { BUCKET, startMinio } from '../sandbox/real-stores.js';
import type { Figures, Trial } from './report.js';
import { sizeOf, type Measurement, type Rig } from './rig.js';
import { fill, sampleWal } from './wal-trip.js';

const MEGABYTE = 1e6;
const FULLS = 4;
const SEGMENTS = 100;

/** One place, as each of the two tools names it. */
interface Place {
  readonly ours: string;
  readonly theirs: string;
}

/** First runs between a directory and MinIO, against `mc mirror`. Both `minio` and `mc` are on the path. */
export async function* mirrorTrials(rig: Rig): AsyncGenerator<Trial> {
  const { sandbox } = rig;
  const minio = await startMinio(sandbox, 'minio');
  const source = await repositoryWithHistory(rig);
  const { bytes, files } = await sizeOf(source);
  console.log(`The repository has ${Math.round(bytes / MEGABYTE)} MB in ${files} objects.`);

  const env = {
    ...minio.env,
    ...minio.mcEnv,
    MC_CONFIG_DIR: await sandbox.directory('mc'),
  };
  const inBucket = (prefix: string): Place => ({
    ours: minio.address(prefix),
    theirs: `store/${BUCKET}/${prefix}`,
  });
  const inDirectory = (path: string): Place => ({ ours: path, theirs: path });
  await rig.run(EXECUTABLE, ['mirror', '-B', source, inBucket('source').ours], env);

  const directory = await sandbox.directory('work');
  const routes: Readonly<Record<string, readonly [Place, Place]>> = {
    'directory to bucket': [inDirectory(source), inBucket('copy')],
    'bucket to directory': [inBucket('source'), inDirectory(`${directory}/copy`)],
  };
  const play = async (copy: (from: Place, to: Place) => Promise<Measurement>): Promise<Figures> => {
    const figures: Record<string, number> = {};
    const peaks: number[] = [];
    for (const [label, [from, to]] of Object.entries(routes)) {
      const { seconds, peakBytes } = await copy(from, to);
      // mc leaves its files in the page cache.
      const flushing = performance.now();
      await rig.run('sync', []);
      const flushed = (performance.now() - flushing) / 1000;
      figures[`${label}, MB a second`] = bytes / MEGABYTE / (seconds + flushed);
      peaks.push(peakBytes);
    }
    await rig.run('mc', ['rm', '--recursive', '--force', inBucket('copy').theirs], env);
    await rm(`${directory}/copy`, { recursive: true });
    return { ...figures, 'peak MB': Math.max(...peaks) / MEGABYTE };
  };

  yield {
    pgmuster: () =>
      play((from, to) => rig.measure(EXECUTABLE, ['mirror', '-B', from.ours, to.ours], env)),
    'mc mirror': () =>
      play((from, to) => rig.measure('mc', ['mirror', '--quiet', from.theirs, to.theirs], env)),
  };
}

/** FULLs with an INCR after each, and WAL after the last. */
async function repositoryWithHistory(rig: Rig): Promise<string> {
  const { cluster, sandbox } = rig;
  const repository = await sandbox.directory('repository');
  const sample = await sampleWal(rig);
  const source = ['-B', repository, '-D', cluster.pgdata, ...cluster.connectionArgs];
  await rig.run(EXECUTABLE, ['init', ...source]);
  await rig.archiveWith(`${EXECUTABLE} archive-push -B ${repository} %p`);
  for (let i = 0; i < FULLS; i++) {
    for (const mode of ['full', 'incremental']) {
      await rig.churn();
      await rig.run(EXECUTABLE, ['backup', '-b', mode, ...source]);
      await rig.run(EXECUTABLE, ['validate', '-B', repository]);
    }
  }
  await fill(rig, sample, SEGMENTS);
  await rig.archiveWith('true');
  return repository;
}
