import { rm } from 'node:fs/promises';

import { EXECUTABLE } from '#common/installation';

import type { Figures, Trial } from './report.js';
import type { Rig } from './rig.js';
import { ROWS } from './round-trip.js';

/** Restores over the stopped cluster, by this build and by `rival`, which is another one's bin/pgmuster. */
export async function inPlaceTrial(rig: Rig, rival: string | undefined): Promise<Trial> {
  const { cluster, sandbox } = rig;
  const repository = await sandbox.directory('work', 'repository');
  const common = ['-B', repository, '-A', cluster.arclogPath, '-D', cluster.pgdata, '--jobs=2'];
  const backUp = async (mode: string): Promise<void> => {
    await rig.run(EXECUTABLE, ['backup', '-b', mode, ...common, ...cluster.connectionArgs]);
    await rig.run(EXECUTABLE, ['validate', ...common]);
  };

  await rig.archiveWith(`cp %p ${cluster.arclogPath}/%f`);
  await rig.run(EXECUTABLE, ['init', ...common]);
  await backUp('full');
  await rig.churn();
  await backUp('incremental');
  const expected = await cluster.value(ROWS);
  await cluster.stop();
  const original = sandbox.path('work', 'original');
  await rig.run('cp', ['-a', cluster.pgdata, original]);

  const play = async (program: string, ...options: string[]): Promise<Figures> => {
    await rm(cluster.pgdata, { recursive: true });
    await rig.run('cp', ['-a', original, cluster.pgdata]);
    const restore = await rig.measure(program, ['restore', ...common, ...options]);
    const { seconds, result: restored } = await rig.time(() => rig.recover(cluster.pgdata));
    const found = await restored.value(ROWS);
    await restored.stop();
    if (found !== expected) throw new Error(`${program} restored ${found}, and not ${expected}`);
    return {
      'restore in place, s': restore.seconds,
      'until the server opens, s': restore.seconds + seconds,
    };
  };
  return {
    'keeping the old cluster': () => play(EXECUTABLE),
    ...(rival === undefined
      ? { '--discard-old': () => play(EXECUTABLE, '--discard-old') }
      : { 'the other build': () => play(rival) }),
  };
}
