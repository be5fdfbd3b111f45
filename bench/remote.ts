import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import { EXECUTABLE } from '#common/installation';

import type { Figures, Trial } from './report.js';
import { sizeOf, type Measurement, type Rig } from './rig.js';

const MEGABYTE = 1e6;

/**
 * A FULL over a replication connection on loopback, with its WAL, against `pg_basebackup` compressing on
 * the client. Both sync what they write, and both have the pages' checksums verified.
 */
export async function remoteTrial(rig: Rig): Promise<Trial> {
  const { cluster, sandbox } = rig;
  // Otherwise the first contender would pay for the checkpoint after the load.
  await cluster.sql('CHECKPOINT');

  const playing = (take: (into: string) => Promise<Measurement>) => async (): Promise<Figures> => {
    const into = join(await sandbox.directory('work'), 'backup');
    const { seconds, processorSeconds, peakBytes } = await take(into);
    // A repository sets some space aside for a full disk, which no backup uses.
    const { bytes } = await sizeOf(into, /^(?!reserve$)/);
    await rm(into, { recursive: true });
    return {
      'full backup, s': seconds,
      'processor time of the client, s': processorSeconds,
      'stored, MB': bytes / MEGABYTE,
      'peak MB': peakBytes / MEGABYTE,
    };
  };

  return {
    'pgmuster --remote': playing(async (into) => {
      const remote = ['--remote', '-B', into, ...cluster.connectionArgs];
      await rig.run(EXECUTABLE, ['init', ...remote]);
      const full = await rig.measure(EXECUTABLE, ['backup', '-b', 'full', '--jobs=2', ...remote]);
      await rig.run(EXECUTABLE, ['validate', '-B', into]);
      return full;
    }),
    pg_basebackup: playing((into) =>
      rig.measure(join(cluster.pgBin, 'pg_basebackup'), [
        ...cluster.connectionArgs,
        `--pgdata=${into}`,
        '--format=tar',
        '--checkpoint=fast',
        '--wal-method=fetch',
        '--compress=client-zstd:1',
      ]),
    ),
  };
}
