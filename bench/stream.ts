import { readFile, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';

import { EXECUTABLE } from '#common/installation';

import { Child, cleanEnvironment } from '../sandbox/child.js';
import { DistantBucket } from '../sandbox/distant-bucket.js';
import { waitFor } from '../sandbox/wait.js';
import type { Figures, Trial } from './report.js';
import type { Rig } from './rig.js';

const MEGABYTE = 1e6;
const SECONDS = 10;
const BULK = `CREATE TABLE bulk AS SELECT n, md5(n::text), repeat('x', 60) FROM generate_series(1, 1500000) n`;

/** pgbench, and a bulk load, with commits that wait for a receiver. Nothing else archives. */
export async function* streamTrials(rig: Rig): AsyncGenerator<Trial> {
  const { cluster, sandbox } = rig;
  await rig.run(join(cluster.pgBin, 'pgbench'), [
    ...cluster.connectionArgs,
    '-i',
    '-q',
    '-s',
    '16',
  ]);
  const bucket = await DistantBucket.start(sandbox);
  const start = (program: string, args: readonly string[]): Child =>
    sandbox.use(
      new Child(program, [...args, ...cluster.connectionArgs, '--slot=pgmuster', '--synchronous'], {
        ...sandbox.owner,
        env: { ...cleanEnvironment(), ...bucket.env, PGAPPNAME: 'pgmuster' },
      }),
    );
  const ours = (place: () => Promise<string>) => async (): Promise<Figures> => {
    const repository = await place();
    await rig.run(EXECUTABLE, ['init', '-B', repository, '-D', cluster.pgdata], bucket.env);
    const figures = await play(rig, () => start(EXECUTABLE, ['stream', '-B', repository]));
    await bucket.clear();
    return figures;
  };

  yield {
    'a directory': ours(() => sandbox.directory('work', 'repository')),
    async pg_receivewal() {
      const directory = await sandbox.directory('work', 'received');
      return play(rig, () => start(join(cluster.pgBin, 'pg_receivewal'), ['-D', directory]));
    },
    'a distant bucket': ours(() => Promise.resolve(bucket.address('shop'))),
  };
}

async function play(rig: Rig, start: () => Child): Promise<Figures> {
  const { cluster, sandbox } = rig;
  const setStandbyNames = (names: string): Promise<unknown> =>
    cluster.sql([
      `ALTER SYSTEM SET synchronous_standby_names = '${names}'`,
      'SELECT pg_reload_conf()',
    ]);
  const caughtUp = async (): Promise<void> => {
    const lsn = await cluster.value('SELECT pg_current_wal_flush_lsn()');
    await cluster.waitUntil(`EXISTS (SELECT FROM pg_stat_replication WHERE flush_lsn >= '${lsn}')`);
  };

  await cluster.sql(['CHECKPOINT', `SELECT pg_create_physical_replication_slot('pgmuster', true)`]);
  let receiver = start();
  await setStandbyNames('pgmuster');
  await cluster.sql('SELECT txid_current()');
  const many = await latencies(rig, 16);
  const one = await latencies(rig, 1, SECONDS / 3);
  const load = await rig.time(() => cluster.sql(BULK));
  await setStandbyNames('');
  const peaks = [await peakOf(receiver)];

  await receiver.kill('SIGINT');
  await cluster.sql(['DROP TABLE bulk', BULK, 'DROP TABLE bulk']);
  const behind = Number(
    await cluster.value('SELECT pg_current_wal_lsn() - restart_lsn FROM pg_replication_slots'),
  );
  const catchUp = await rig.time(() => {
    receiver = start();
    return caughtUp();
  });
  peaks.push(await peakOf(receiver));
  await receiver.kill('SIGINT');
  await waitFor(
    'the slot to be free',
    async () => (await cluster.value('SELECT active FROM pg_replication_slots')) === 'false',
  );
  await cluster.sql(`SELECT pg_drop_replication_slot('pgmuster')`);
  await rm(sandbox.path('work'), { recursive: true, force: true });

  return {
    'transactions a second, 16 clients': many.length / SECONDS,
    'their median, ms': many[many.length >> 1]!,
    'the median with one client, ms': one[one.length >> 1]!,
    'a bulk load until its commit, s': load.seconds,
    'catching up, MB a second': behind / MEGABYTE / catchUp.seconds,
    'peak MB': Math.max(...peaks) / MEGABYTE,
  };
}

/** Of each pgbench transaction, in milliseconds, ascending. */
async function latencies(rig: Rig, clients: number, seconds = SECONDS): Promise<number[]> {
  const { cluster, sandbox } = rig;
  const folder = await sandbox.directory('work', `log-${clients}`);
  const args = [
    '-n',
    '-N',
    `-c${clients}`,
    `-T${Math.round(seconds)}`,
    '-l',
    `--log-prefix=${folder}/log`,
  ];
  await rig.run(join(cluster.pgBin, 'pgbench'), [...cluster.connectionArgs, ...args]);
  const [name] = await readdir(folder);
  const lines = (await readFile(join(folder, name!), 'utf8')).trim().split('\n');
  return lines.map((line) => Number(line.split(' ')[2]) / 1000).sort((a, b) => a - b);
}

async function peakOf({ process }: Child): Promise<number> {
  const status = await readFile(`/proc/${process.pid}/status`, 'utf8');
  return Number(/VmHWM:\s+(\d+)/.exec(status)![1]) * 1024;
}
