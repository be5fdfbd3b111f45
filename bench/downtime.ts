import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';

import { EXECUTABLE } from '#common/installation';

import type { Cluster } from '../sandbox/cluster.js';
import { Fleet, clusterEntry } from '../sandbox/fleet.js';
import type { Figures, Trial } from './report.js';
import type { Rig } from './rig.js';

const ROWS = 'SELECT count(*) FROM pgbench_accounts';

/** Restores the running cluster in place, at a terminal and through an agent, while a client commits. */
export async function downtimeTrial(rig: Rig): Promise<Trial> {
  const { cluster, sandbox } = rig;
  const repository = await sandbox.directory('work', 'repository');
  const common = ['-B', repository, '--jobs=2'];
  const own = [...common, '-D', cluster.pgdata, ...cluster.connectionArgs];
  const backUp = async (mode: string): Promise<void> => {
    await rig.run(EXECUTABLE, ['backup', '-b', mode, ...own]);
    await rig.run(EXECUTABLE, ['validate', ...common]);
  };

  await rig.run(EXECUTABLE, ['init', '-B', repository, '-D', cluster.pgdata]);
  await rig.archiveWith(`${EXECUTABLE} archive-push -B ${repository} %p`);
  await cluster.sql('CREATE TABLE beats (n int)');
  await backUp('full');
  const expected = await cluster.value(ROWS);
  const fleet = await Fleet.start(sandbox);
  const entry = { ...clusterEntry(cluster, repository), arclogPath: undefined, jobs: 2 };
  await fleet.startAgent('db-1', { clusters: { shop: entry } });

  const play = async (restore: () => Promise<unknown>): Promise<Figures> => {
    await backUp('incremental');
    const copy = sandbox.path('work', 'copy');
    const written = await rig.measure(EXECUTABLE, ['restore', ...common, '--copy', '-D', copy]);
    await rm(copy, { recursive: true });

    const { seconds, result: down } = await rig.time(() => longestSilence(cluster, restore()));
    if ((await cluster.value(ROWS)) !== expected) throw new Error('the restore has lost rows');
    return {
      'writing a copy, s': written.seconds,
      'the whole restore, s': seconds,
      'no commits for, s': down,
      'that, to writing a copy': down / written.seconds,
    };
  };
  const stop = ['restore', ...own, '--stop', '--start', `--pg-bin=${cluster.pgBin}`];
  return {
    'restore --stop': () => play(() => rig.run(EXECUTABLE, stop)),
    'an agent': () => play(() => fleet.run('shop/restores', { confirm: 'shop', start: true })),
  };
}

/** The longest time between two commits while `work` runs, in seconds. Fails if one of them is lost. */
async function longestSilence(cluster: Cluster, work: Promise<unknown>): Promise<number> {
  let isOver = false;
  const ended = work.finally(() => (isOver = true));
  ended.catch(() => {});
  const count = async (): Promise<number> =>
    Number(await cluster.value('SELECT count(*) FROM beats'));
  let acknowledged = await count();
  let last = performance.now();
  let longest = 0;

  for (let isLast = false; !isLast; await sleep(20)) {
    isLast = isOver;
    if (!(await cluster.sql('INSERT INTO beats VALUES (1)').then(Boolean, () => false))) continue;
    acknowledged++;
    longest = Math.max(longest, performance.now() - last);
    last = performance.now();
  }
  await ended;
  if ((await count()) < acknowledged) throw new Error('the restore has lost commits');
  return longest / 1000;
}
