import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { SECOND } from '#common/units';

import { Child } from '../sandbox/child.js';
import type { Figures, Trial } from './report.js';
import type { Measurement, Rig } from './rig.js';
import { newRepository, type Command } from './with-repository.js';

const MEGABYTE = 1e6;
const TRANSACTIONS = 2000;

/** Accidents befall the first half of the table `events`, and pgbench writes to the second. */
export async function* revertTrials(rig: Rig): AsyncGenerator<Trial> {
  const { cluster } = rig;
  const { run, half, accidents } = await prepare(rig);

  const some = await accidents.play(`UPDATE events SET amount = 0 WHERE id <= ${half / 20}`);
  yield {
    revert: async () => timeAndMemory(await some.revert()),
    async rescue() {
      const into = ['--table', 'events', '--into', 'rescued'];
      const measurement = await run('rescue', ...accidents.where, ...into, '--before', some.xid);
      await cluster.sql('DROP SCHEMA rescued CASCADE');
      return timeAndMemory(measurement);
    },
  };
  yield {
    'during a revert': () => underPgbench(rig, half, (watch) => some.revert(watch)),
    alone: () => underPgbench(rig, half, (watch) => watch(() => sleep(5 * SECOND))),
  };
  await some.end();

  const few = await accidents.play('UPDATE events SET amount = -1 WHERE id <= 100');
  yield { '100 updated': () => withWrites(rig, (watch) => few.revert(watch)) };
  await few.end();
  yield { [`${TRANSACTIONS} transactions`]: () => accidents.span() };
}

/** At scale 1, a million rows. */
export async function* largeRevertTrials(rig: Rig): AsyncGenerator<Trial> {
  const { half, accidents } = await prepare(rig);
  for (const [name, statement] of Object.entries({
    [`${half} updated`]: `UPDATE events SET amount = -2 WHERE id <= ${half}`,
    [`${half} deleted`]: `DELETE FROM events WHERE id <= ${half}`,
  })) {
    const accident = await accidents.play(statement);
    yield { [name]: () => withWrites(rig, (watch) => accident.revert(watch)) };
    await accident.end();
  }
}

async function prepare(rig: Rig): Promise<{ run: Command; half: number; accidents: Accidents }> {
  const run = await newRepository(rig);
  const half = Number(await rig.cluster.value('SELECT count(*) / 2 FROM events'));
  return { run, half, accidents: new Accidents(rig, run, half) };
}

/** Runs the revert itself, and can look at the server before and after it. */
type Watch = <T>(work: () => Promise<T>) => Promise<T>;

class Accidents {
  readonly where: readonly string[];

  constructor(
    private readonly rig: Rig,
    private readonly run: Command,
    private readonly half: number,
  ) {
    this.where = ['-d', 'postgres', '--scratch', rig.sandbox.path('work')];
  }

  /** Each `revert` is proven by the rows, and then taken back for the next round. `end` leaves the rows right. */
  async play(statement: string): Promise<{
    xid: string;
    revert(watch?: Watch): Promise<Measurement>;
    end(): Promise<Measurement>;
  }> {
    const { cluster } = this.rig;
    await this.run('backup', '-b', 'full');
    const rows = await this.digest();
    const xid = await cluster.value(`WITH harm AS (${statement}) SELECT txid_current()`);
    const end = (): Promise<Measurement> => this.revert('--xid', xid);
    return {
      xid,
      end,
      revert: async (watch = (work) => work()) => {
        const measurement = await watch(end);
        await this.expect(rows);
        await this.revert('--xid', String((JSON.parse(measurement.output) as { xid: number }).xid));
        return measurement;
      },
    };
  }

  /** A job deletes ten rows at a time, with a good transaction after each. */
  async span(): Promise<Figures> {
    const { cluster } = this.rig;
    await this.run('backup', '-b', 'full');
    const rows = await this.digest();
    const since = await cluster.now();
    const job = Array.from({ length: TRANSACTIONS }, (_, i) => [
      `DELETE FROM events WHERE id > ${10 * i} AND id <= ${10 * i + 10}`,
      `UPDATE events SET amount = 1 WHERE id = ${this.half + i + 1}`,
    ]);
    await cluster.sql(['SET synchronous_commit = off', ...job.flat(), 'CHECKPOINT']);
    const measurement = await this.revert(
      '--since',
      since,
      '--table',
      'events',
      '--kind',
      'delete',
    );
    await this.expect(rows);
    return timeAndMemory(measurement);
  }

  private revert(...which: string[]): Promise<Measurement> {
    return this.run('revert', ...this.where, ...which, '--yes', '--json');
  }

  private digest(): Promise<string> {
    return this.rig.cluster.value(
      `SELECT sum(hashtextextended(e::text, 0)::numeric) FROM events e WHERE id <= ${this.half}`,
    );
  }

  private async expect(rows: string): Promise<void> {
    if ((await this.digest()) !== rows) throw new Error('the reverted rows differ');
  }
}

function timeAndMemory({ seconds, peakBytes }: Measurement): Figures {
  return { 'time, s': seconds, 'peak MB': peakBytes / MEGABYTE };
}

/** Adds what the running database has written, catalogs and temporary tables included. */
async function withWrites(
  rig: Rig,
  play: (watch: Watch) => Promise<Measurement>,
): Promise<Figures> {
  const { cluster } = rig;
  const counters = async (): Promise<number[]> => {
    // A session hands its counts in as it ends.
    await cluster.waitUntil(
      `(SELECT count(*) = 1 FROM pg_stat_activity WHERE backend_type = 'client backend')`,
    );
    const [row] = await cluster.sql(
      `SELECT (SELECT n_tup_ins + n_tup_upd + n_tup_del FROM pg_stat_user_tables WHERE relname = 'events') AS own,
         tup_inserted + tup_updated + tup_deleted AS every, pg_current_wal_insert_lsn() - '0/0' AS wal
       FROM pg_stat_database WHERE datname = current_database()`,
    );
    return Object.values(row!).map(Number);
  };

  let written: number[] = [];
  const measurement = await play(async (work) => {
    const before = await counters();
    const result = await work();
    written = (await counters()).map((count, i) => count - before[i]!);
    return result;
  });
  const [own = 0, every = 0, wal = 0] = written;
  return {
    ...timeAndMemory(measurement),
    'rows written to the table': own,
    'to any table': every,
    'WAL, MB': wal / MEGABYTE,
  };
}

async function underPgbench(
  rig: Rig,
  half: number,
  play: (watch: Watch) => Promise<unknown>,
): Promise<Figures> {
  const { cluster, sandbox } = rig;
  const script = sandbox.path('work', 'other-rows.sql');
  await writeFile(
    script,
    `\\set id random(${half + 1}, ${2 * half})\nUPDATE events SET amount = :id % 1000 WHERE id = :id;\n`,
  );
  const xid = async (): Promise<number> => Number(await cluster.value('SELECT txid_current()'));

  await rig.run('sync', []);
  let rate = 0;
  await play(async (work) => {
    const args = [...cluster.connectionArgs, '-n', '-c2', '-T3600', '-f', script, 'postgres'];
    await using pgbench = new Child(join(cluster.pgBin, 'pgbench'), args);
    await sleep(SECOND);
    const [first, start] = [await xid(), performance.now()];
    const result = await work();
    rate = ((await xid()) - first) / ((performance.now() - start) / SECOND);
    if (!pgbench.running) throw new Error(`pgbench has failed: ${pgbench.stderr}`);
    return result;
  });
  return { 'pgbench, transactions a second': rate };
}
